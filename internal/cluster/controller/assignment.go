package controller

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/placement"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

func badAssignment(format string, args ...any) error {
	return errcode.Errorf(kerr.InvalidReplicaAssignment, format, args...)
}

// check validates the replicas that a client chose for a partition.
func (l *layout) check(partition int, ids []int32) error {
	if len(ids) == 0 {
		return badAssignment("partition %d is given no replica", partition)
	}
	for j, id := range ids {
		switch {
		case !slices.Contains(l.Nodes, id):
			return badAssignment("partition %d is given to node %d, which is not in the cluster", partition, id)
		case slices.Contains(ids[:j], id):
			return badAssignment("partition %d is given to node %d twice", partition, id)
		case j == maxReplicas:
			return badAssignment("partition %d is given %d replicas, and the limit is %d", partition, len(ids), maxReplicas)
		}
	}
	return nil
}

// assign makes partitions, numbered from first, with the replicas that a client chose. Each must have the given
// number of replicas.
func (l *layout) assign(first int, chosen [][]int32, replicas int) ([]meta.Partition, error) {
	for i, ids := range chosen {
		err := l.check(first+i, ids)
		switch {
		case err != nil:
			return nil, err
		case len(ids) != replicas:
			return nil, badAssignment("partition %d is given %d replicas, but partition 0 has %d", first+i, len(ids), replicas)
		case !slices.ContainsFunc(ids, l.live.isAvailable):
			return nil, badAssignment("partition %d is given only to nodes that are down or stopping, so it would have no leader", first+i)
		}
	}
	return newPartitions(chosen), nil
}

func newPartitions(assignments [][]int32) []meta.Partition {
	partitions := make([]meta.Partition, len(assignments))
	for i, replicas := range assignments {
		partitions[i].Replicas = replicas
	}
	return partitions
}

// An Assignment is a client's choice of replicas for one partition.
type Assignment struct {
	Partition int32
	Replicas  []int32
}

// inOrder returns the replicas of partitions 0, 1, 2 and so on.
func inOrder(assignments []Assignment) ([][]int32, error) {
	chosen, seen := make([][]int32, len(assignments)), make([]bool, len(assignments))
	for _, a := range assignments {
		if a.Partition < 0 || int(a.Partition) >= len(chosen) || seen[a.Partition] {
			return nil, badAssignment("partition %d is out of place: assign each of 0 to %d once", a.Partition, len(chosen)-1)
		}
		chosen[a.Partition], seen[a.Partition] = a.Replicas, true
	}
	return chosen, nil
}

// A layout is the state of the cluster in which one commit places new partitions.
type layout struct {
	placement.Cluster
	live liveNodes
	// These include what the commit has added so far.
	partitions int
	position   int // where the next topic starts in the rotation over the nodes
}

func (c *Controller) layout() *layout {
	nodes, live := c.nodeIDs(), liveNodes(c.cluster.Registrations())
	available := slices.DeleteFunc(slices.Clone(nodes), func(node int32) bool { return !live.isAvailable(node) })
	return &layout{placement.Cluster{Nodes: nodes, Available: available}, live, c.cluster.PartitionCount(), c.cluster.AssignmentCount()}
}

// capped lowers a default count of replicas to what the cluster can hold.
func (l *layout) capped(replicas int) int { return min(replicas, max(len(l.Nodes), 1), maxReplicas) }

func (l *layout) checkFactor(replicas int) error {
	switch {
	case replicas > len(l.Nodes):
		return errcode.Errorf(kerr.InvalidReplicationFactor,
			"%d replicas need as many nodes, and the cluster has %d", replicas, len(l.Nodes))
	case replicas > maxReplicas:
		return errcode.Errorf(kerr.InvalidReplicationFactor, "a topic cannot have %d replicas: the limit is %d", replicas, maxReplicas)
	}
	return nil
}

func checkNewPartitions(count int64) error {
	if count > maxNewPartitions {
		return errcode.Errorf(kerr.PolicyViolation,
			"the request would add %d partitions, and the limit for one request is %d", count, maxNewPartitions)
	}
	return nil
}

// putTopic writes a topic that adds this many partitions to the cluster, unless that would exceed a limit.
func (l *layout) putTopic(edit *meta.Edit, topic *meta.Topic, added int) error {
	if !edit.Fits(topic) {
		return errTopicTooLarge
	}
	if l.partitions+added > maxClusterPartitions {
		return errcode.Errorf(kerr.PolicyViolation, "the cluster has %d partitions, and %d more would pass its limit of %d",
			l.partitions, added, maxClusterPartitions)
	}
	l.partitions += added
	edit.PutTopic(topic)
	return nil
}

var errTopicTooLarge = errcode.Errorf(kerr.PolicyViolation,
	"the topic's replicas and settings would take over %d bytes of metadata, which is the limit", meta.MaxItemBytes)
