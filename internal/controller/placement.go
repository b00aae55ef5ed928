package controller

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
)

// place chooses replicas for count partitions, which take the turns from first
// on. Leaders go round the nodes, and followers shift with each round, so that
// a lost node's partitions fall to all the others evenly.
func place(nodes []int32, first, count, replicas int) ([]meta.Partition, error) {
	n := len(nodes)
	if replicas > n {
		return nil, errcode.Errorf(kerr.InvalidReplicationFactor, "%d replicas need as many nodes, and the cluster has %d", replicas, n)
	}
	partitions := make([]meta.Partition, count)
	for i := range partitions {
		turn := first + i
		chosen := append(make([]int32, 0, replicas), nodes[turn%n])
		for follower := range replicas - 1 {
			chosen = append(chosen, nodes[(turn+1+(turn/n+follower)%(n-1))%n])
		}
		partitions[i].Replicas = chosen
	}
	return partitions, nil
}

func badAssignment(format string, args ...any) error {
	return errcode.Errorf(kerr.InvalidReplicaAssignment, format, args...)
}

// assign makes partitions, numbered from first, of the replicas that a client
// chose. Each must have the given number of them.
func assign(nodes []int32, first int, chosen [][]int32, replicas int) ([]meta.Partition, error) {
	partitions := make([]meta.Partition, len(chosen))
	for i, ids := range chosen {
		if len(ids) == 0 {
			return nil, badAssignment("partition %d is given no replica", first+i)
		}
		for j, id := range ids {
			if !slices.Contains(nodes, id) {
				return nil, badAssignment("partition %d is given to node %d, which is not in the cluster", first+i, id)
			}
			if slices.Contains(ids[:j], id) {
				return nil, badAssignment("partition %d is given to node %d twice", first+i, id)
			}
		}
		if len(ids) != replicas {
			return nil, badAssignment("partition %d is given %d replicas, but partition 0 has %d", first+i, len(ids), replicas)
		}
		partitions[i].Replicas = ids
	}
	return partitions, nil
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

// A layout is what placement knows of the cluster during one request.
type layout struct {
	nodes      []int32
	partitions int // with those that the request has added so far
}

func (c *Controller) layout() *layout {
	l := &layout{partitions: c.cluster.PartitionCount()}
	for _, node := range c.cluster.Nodes() {
		l.nodes = append(l.nodes, node.ID)
	}
	return l
}

// claim counts new partitions against the cluster's limit.
func (l *layout) claim(count int) error {
	if l.partitions+count > maxClusterPartitions {
		return errcode.Errorf(kerr.PolicyViolation, "the cluster has %d partitions, and %d more would pass its limit of %d",
			l.partitions, count, maxClusterPartitions)
	}
	l.partitions += count
	return nil
}

func checkNewPartitions(count int64) error {
	if count > maxNewPartitions {
		return errcode.Errorf(kerr.PolicyViolation, "the request would add %d partitions, and the limit for one request is %d", count, maxNewPartitions)
	}
	return nil
}
