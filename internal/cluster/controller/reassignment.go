package controller

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/placement"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

func reassigning(p meta.Partition) bool { return len(p.Adding)+len(p.Removing) > 0 }

// destination returns the replicas that p has once its reassignment is complete.
func destination(p meta.Partition) []int32 { return meta.Except(p.Replicas, p.Removing...) }

// original returns the replicas that p had before its reassignment.
func original(p meta.Partition) []int32 { return meta.Except(p.Replicas, p.Adding...) }

// reassign returns p on its way to the target replicas, in place of wherever it
// was going. A replica that an earlier reassignment added, and that may be needed,
// is both Adding and Removing: it goes whether this one completes or is canceled.
func (r rules) reassign(p meta.Partition, target []int32) meta.Partition {
	before := original(p)
	if !p.Suspect() {
		p = r.without(p, meta.Except(p.Adding, slices.Concat(target, p.ISR, p.ELR)...))
	}
	p.Removing = meta.Except(p.Replicas, target...)
	p.Replicas = slices.Concat(target, p.Removing)
	p.Adding = meta.Except(p.Replicas, before...)
	p.Removed = meta.Except(p.Removed, target...)
	return r.mend(p)
}

// complete ends p's reassignment once the new replicas are in sync, and enough of
// those that stay.
func (r rules) complete(p meta.Partition) meta.Partition {
	if !reassigning(p) {
		return p
	}
	inSync := p.Verified(meta.Except(p.ISR, p.Removing...))
	filling := meta.Except(p.Adding, slices.Concat(inSync, p.Removing)...)
	if len(filling) > 0 || len(inSync) < min(r.minInSync, len(destination(p))) {
		return p
	}
	return r.conclude(p, p.Removing)
}

// cancel returns p on the replicas that it had before its reassignment.
func (r rules) cancel(p meta.Partition) (meta.Partition, error) {
	if !reassigning(p) {
		return p, errcode.Errorf(kerr.NoReassignmentInProgress, "the partition is not being reassigned")
	}
	if !r.unclean && !p.Suspect() && len(p.Verified(meta.Except(p.Trusted(), p.Adding...))) == 0 &&
		meta.Except(p.Trusted(), original(p)...) != nil {
		return p, badAssignment("only the new replicas hold every record, so canceling would take an unclean election")
	}
	return inOneEpoch(p, r.mend(r.conclude(p, p.Adding))), nil
}

// conclude ends a reassignment by dropping one side of it.
func (r rules) conclude(p meta.Partition, dropped []int32) meta.Partition {
	p.Adding, p.Removing = nil, nil
	if p = r.without(p, dropped); p.Leader == meta.NoLeader && !slices.ContainsFunc(p.ISR, r.live.absent) {
		return r.elect(p)
	}
	return p
}

// without takes replicas away. The new epoch fences their last fetches, which
// would speak for logs that are about to be deleted.
func (r rules) without(p meta.Partition, dropped []int32) meta.Partition {
	if len(dropped) == 0 {
		return p
	}
	p.Replicas, p.Adding = meta.Except(p.Replicas, dropped...), meta.Except(p.Adding, dropped...)
	p.Removed = slices.Concat(p.Removed, dropped)
	for _, node := range dropped {
		p = p.Distrust(node, r.minInSync)
	}
	p.LeaderEpoch++
	return p
}

// widen starts to give p up to factor replicas, from the nodes that are live. Partitions
// with different positions get different nodes and preferred leaders.
func (r rules) widen(p meta.Partition, position, factor int) meta.Partition {
	if len(p.Replicas) >= factor || reassigning(p) || p.Leader == meta.NoLeader {
		return p
	}
	if target := (placement.Cluster{Available: r.live.available()}).Widen(p.Replicas, position, factor); target != nil {
		return r.reassign(p, target)
	}
	return p
}
