// Package placement chooses the nodes for each partition's replicas. It is pure: the cluster's nodes and the
// current replicas go in, and assignments or moves come out. The controller uses it for new partitions and
// for topics that gain replicas as nodes join, and `pawl topic reassign` uses it to plan moves.
// In every list of replicas, the first is the preferred leader. It may import meta.
package placement

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A Cluster is what placement knows about the nodes.
type Cluster struct {
	// Nodes are all the cluster's nodes, sorted. Only Assign and Extend need them.
	Nodes []int32
	// Available are the Nodes that should get new replicas. The others are down, stopping or being emptied.
	Available []int32
}

// Assign returns the replicas of count new partitions. position says where in the rotation over the nodes
// they start, so that successive topics start on different nodes. Unavailable nodes are used only if the
// others are too few, and then as followers. factor must be from 1 to the number of Nodes.
func (c Cluster) Assign(position, count, factor int) [][]int32 {
	preferred := c.Available
	if len(preferred) == 0 {
		preferred = c.Nodes
	}
	others := meta.Except(c.Nodes, preferred...)
	assignments := make([][]int32, count)
	for i := range assignments {
		assignments[i] = roundRobin(preferred, position+i, min(factor, len(preferred)))
		if lacking := factor - len(preferred); lacking > 0 {
			assignments[i] = append(assignments[i], rotate(others, position+i)[:lacking]...)
		}
	}
	return assignments
}

// roundRobin picks the leader by position. The followers shift by one node with each full rotation, so that a
// failed node's partitions are taken over by all the other nodes evenly.
func roundRobin(nodes []int32, position, factor int) []int32 {
	n := len(nodes)
	replicas := append(make([]int32, 0, factor), nodes[position%n])
	for follower := range factor - 1 {
		replicas = append(replicas, nodes[(position+1+(position/n+follower)%(n-1))%n])
	}
	return replicas
}

// Extend returns the replicas of count more partitions for a topic that has some already. It continues the
// rotation that began with first, the replicas of partition 0.
func (c Cluster) Extend(first []int32, existing, count int) [][]int32 {
	return c.Assign(max(slices.Index(c.Available, first[0]), 0)+existing, count, len(first))
}

// Widen adds available nodes to replicas, up to factor in all, and returns nil if it can add none.
// Partitions with different positions get different nodes and preferred leaders.
func (c Cluster) Widen(replicas []int32, position, factor int) []int32 {
	spare := meta.Except(c.Available, replicas...)
	added := min(len(spare), factor-len(replicas))
	if added <= 0 {
		return nil
	}
	widened := slices.Concat(replicas, rotate(spare, position)[:added])
	slices.Sort(widened)
	return rotate(widened, position)
}

func rotate(nodes []int32, by int) []int32 {
	return slices.Concat(nodes[by%len(nodes):], nodes[:by%len(nodes)])
}
