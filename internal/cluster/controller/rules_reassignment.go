package controller

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/placement"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// original returns the replicas that p had before its reassignment.
func original(p meta.Partition) []int32 { return meta.Except(p.Replicas, p.Adding...) }

// reassign starts moving p to the target replicas, and replaces any reassignment in progress. A replica that
// the earlier reassignment added may be the only one with some records. Such a replica becomes both Adding and
// Removing, so it is removed whether the new reassignment completes or is canceled.
func (r rules) reassign(p meta.Partition, target []int32) meta.Partition {
	before := original(p)
	if !p.Suspect() {
		p = r.removeReplicas(p, meta.Except(p.Adding, slices.Concat(target, p.ISR, p.ELR)...))
	}
	p.Removing = meta.Except(p.Replicas, target...)
	p.Replicas = slices.Concat(target, p.Removing)
	p.Adding = meta.Except(p.Replicas, before...)
	p.Removed = meta.Except(p.Removed, target...)
	return r.reconcile(p)
}

// complete ends p's reassignment once every new replica is in the ISR, and the target replicas reach min ISR.
func (r rules) complete(p meta.Partition) meta.Partition {
	if !p.Reassigning() {
		return p
	}
	isr := p.Verified(meta.Except(p.ISR, p.Removing...))
	filling := meta.Except(p.Adding, slices.Concat(isr, p.Removing)...)
	if len(filling) > 0 || len(isr) < min(r.minISR, len(p.TargetReplicas())) {
		return p
	}
	return r.endReassignment(p, p.Removing)
}

// cancel returns p on the replicas that it had before its reassignment.
func (r rules) cancel(p meta.Partition) (meta.Partition, error) {
	if !p.Reassigning() {
		return p, errcode.Errorf(kerr.NoReassignmentInProgress, "the partition is not being reassigned")
	}
	if !r.unclean && !p.Suspect() && len(p.Verified(meta.Except(p.Trusted(), p.Adding...))) == 0 &&
		meta.Except(p.Trusted(), original(p)...) != nil {
		return p, badAssignment("only the new replicas hold every record, so canceling would take an unclean election")
	}
	return inOneEpoch(p, r.reconcile(r.endReassignment(p, p.Adding))), nil
}

// endReassignment drops either the Adding or the Removing replicas.
func (r rules) endReassignment(p meta.Partition, dropped []int32) meta.Partition {
	p.Adding, p.Removing = nil, nil
	if p = r.removeReplicas(p, dropped); p.Leader == meta.NoLeader && !slices.ContainsFunc(p.ISR, r.live.isDown) {
		return r.elect(p)
	}
	return p
}

// removeReplicas raises the leader epoch too. That fences the removed replicas' last fetches, which would
// report progress for logs that are about to be deleted.
func (r rules) removeReplicas(p meta.Partition, dropped []int32) meta.Partition {
	if len(dropped) == 0 {
		return p
	}
	p.Replicas, p.Adding = meta.Except(p.Replicas, dropped...), meta.Except(p.Adding, dropped...)
	p.Removed = slices.Concat(p.Removed, dropped)
	for _, node := range dropped {
		p = p.Distrust(node, r.minISR)
	}
	p.LeaderEpoch++
	return p
}

// widen starts a reassignment that gives p up to factor replicas: see placement.Cluster.Widen.
func (r rules) widen(p meta.Partition, position, factor int) meta.Partition {
	if len(p.Replicas) >= factor || p.Reassigning() || p.Leader == meta.NoLeader {
		return p
	}
	if target := (placement.Cluster{Available: r.live.available()}).Widen(p.Replicas, position, factor); target != nil {
		return r.reassign(p, target)
	}
	return p
}
