package controller

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// rules compute a partition's next state from its current state. They have no clock, lock or I/O.
type rules struct {
	live    liveNodes
	health  map[int32]meta.Health
	minISR  int  // min.insync.replicas, before it is capped
	unclean bool // a replica that lacks acknowledged records may lead
	noFsync bool // fsync is off, so the operator accepts that a crash of all replicas loses records
	alone   bool // no other node can be part of the cluster
	// verify says that the feature level lets replicas be marked as unverified.
	verify bool
}

// reconcile takes the nodes that are down out of the ISR, elects a leader if there is none, completes a
// reassignment that is ready, and replaces an unhealthy leader. Applying it twice changes nothing more.
func (r rules) reconcile(p meta.Partition) meta.Partition {
	before := p
	// Lowering min.insync.replicas can make the ELR unnecessary.
	if slices.ContainsFunc(p.ISR, r.live.isDown) || len(p.ELR) > 0 && len(p.ISR) >= p.MinISR(r.minISR) {
		p = p.WithISR(slices.DeleteFunc(slices.Clone(p.ISR), r.live.isDown), r.minISR)
	}
	if p.Leader == meta.NoLeader {
		p = r.elect(p)
	}
	return inOneEpoch(before, r.replaceUnhealthyLeader(r.complete(p)))
}

// inOneEpoch raises the leader epoch by at most one, however many rules were applied
// between before and p.
func inOneEpoch(before, p meta.Partition) meta.Partition {
	p.LeaderEpoch = min(p.LeaderEpoch, before.LeaderEpoch+1)
	p.LossEpoch = min(p.LossEpoch, p.LeaderEpoch)
	return p
}

// liveNodes holds the Registration of each node that has one.
type liveNodes map[int32]meta.Registration

func (l liveNodes) isUp(node int32) bool        { return l[node].Epoch != 0 }
func (l liveNodes) isDown(node int32) bool      { return l[node].Epoch == 0 }
func (l liveNodes) isAvailable(node int32) bool { return l.isUp(node) && !l[node].ShuttingDown }

// available returns the sorted ids of the nodes that may be given new replicas.
func (l liveNodes) available() []int32 {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l)), func(node int32) bool { return !l.isAvailable(node) })
}

// oldest returns the node that has been live longest, or -1. It chooses a node that is shutting down only if
// all are.
func (l liveNodes) oldest() int32 {
	oldest := int32(-1)
	for node, registration := range l {
		older := cmp.Or(cmp.Compare(registration.Epoch, l[oldest].Epoch), cmp.Compare(node, oldest)) < 0
		if oldest == -1 || l[oldest].ShuttingDown && !registration.ShuttingDown ||
			l[oldest].ShuttingDown == registration.ShuttingDown && older {
			oldest = node
		}
	}
	return oldest
}
