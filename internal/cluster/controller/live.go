package controller

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// liveNodes holds the Registration of each node that has one.
type liveNodes map[int32]meta.Registration

func (l liveNodes) present(node int32) bool { return l[node].Epoch != 0 }
func (l liveNodes) absent(node int32) bool  { return l[node].Epoch == 0 }
func (l liveNodes) staying(node int32) bool { return l.present(node) && !l[node].ShuttingDown }

// available returns the sorted ids of the nodes that may be given new replicas.
func (l liveNodes) available() []int32 {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l)), func(node int32) bool { return !l.staying(node) })
}

// oldest returns the node that has been live longest, or -1. One that is leaving
// counts only if all are.
func (l liveNodes) oldest() int32 {
	oldest := int32(-1)
	for node, registration := range l {
		elder := cmp.Or(cmp.Compare(registration.Epoch, l[oldest].Epoch), cmp.Compare(node, oldest)) < 0
		if oldest == -1 || l[oldest].ShuttingDown && !registration.ShuttingDown || l[oldest].ShuttingDown == registration.ShuttingDown && elder {
			oldest = node
		}
	}
	return oldest
}
