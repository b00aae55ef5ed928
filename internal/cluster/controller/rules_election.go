package controller

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// elect finds a leader for a partition that has none. Nodes that are down must already be out of the ISR. It
// tries the ISR, the ELR and the unverified replicas in that order, and then an unclean election if one is
// allowed.
func (r rules) elect(p meta.Partition) meta.Partition {
	for _, candidates := range [][]int32{p.Verified(p.ISR), p.Verified(p.ELR), r.verifiedByComparison(p)} {
		if node, ok := r.choose(p, candidates); ok {
			return r.promote(p, node)
		}
	}
	var mayLose bool
	switch {
	case r.unclean && p.Suspect():
		mayLose = r.allReported(p, p.Replicas)
	case r.unclean:
		mayLose = r.allReported(p, p.Unverified)
	case p.Suspect() && (p.LongestMayLead || r.noFsync):
		mayLose = r.allReported(p, p.Replicas) && !slices.ContainsFunc(p.Replicas, r.live.isDown)
	}
	if mayLose {
		return r.electLongest(p)
	}
	return p
}

// verifiedByComparison returns the unverified replicas that must hold every acknowledged record. Pawl's
// guarantee assumes that fewer than min.insync.replicas disks are older copies. So among that many replicas at
// least one log is complete, and therefore the longest log is.
func (r rules) verifiedByComparison(p meta.Partition) []int32 {
	live := slices.DeleteFunc(slices.Clone(p.Unverified), r.live.isDown)
	if len(live) < min(p.MinISR(r.minISR), len(p.Trusted())) || !r.allReported(p, live) {
		return nil
	}
	return r.longest(p, live)
}

// allReported reports whether each of the nodes that is live has written its log end to p.Ends.
func (r rules) allReported(p meta.Partition, nodes []int32) bool {
	return !slices.ContainsFunc(nodes, func(node int32) bool {
		_, reported := p.End(node)
		return r.live.isUp(node) && !reported
	})
}

// longest returns the live nodes that have reported the greatest log end.
func (r rules) longest(p meta.Partition, nodes []int32) (longest []int32) {
	var best meta.LogEnd
	for _, node := range nodes {
		end, reported := p.End(node)
		order := cmp.Or(cmp.Compare(end.Epoch, best.Epoch), cmp.Compare(end.Offset, best.Offset))
		switch {
		case !reported || r.live.isDown(node):
		case longest == nil || order > 0:
			best, longest = end, []int32{node}
		case order == 0:
			longest = append(longest, node)
		}
	}
	return longest
}

// electLongest is an unclean election: the live replica with the longest log becomes the leader and the whole
// ISR. If no replica has reported its log end, the first live replica is chosen.
func (r rules) electLongest(p meta.Partition) meta.Partition {
	candidates := r.longest(p, p.Replicas)
	if candidates == nil {
		candidates = p.Replicas
	}
	node, ok := r.choose(p, candidates)
	if !ok {
		return p
	}
	p.ISR, p.ELR, p.Unverified = []int32{node}, nil, nil
	return acceptLoss(ledBy(p, node))
}

// acceptLoss lets the followers drop committed records from before p's leader epoch.
func acceptLoss(p meta.Partition) meta.Partition {
	p.LossEpoch = p.LeaderEpoch
	return p
}

// choose returns the live candidate that comes first among the replicas. It chooses an unhealthy node, or a
// node that is shutting down, only if there is no other.
func (r rules) choose(p meta.Partition, candidates []int32) (int32, bool) {
	fit := func(node int32) bool { return r.fit(p, node) }
	for _, acceptable := range []func(int32) bool{fit, r.live.isAvailable, r.live.isUp} {
		for _, node := range p.Replicas {
			if slices.Contains(candidates, node) && acceptable(node) {
				return node, true
			}
		}
	}
	return meta.NoLeader, false
}

// fit reports whether node is a good leader for p: it is live, healthy and not shutting down.
func (r rules) fit(p meta.Partition, node int32) bool {
	return r.live.isAvailable(node) && !r.unhealthy(p, node)
}

// unhealthy reports that node calls itself unfit, or that every other live replica in the ISR and ELR reports
// it as unreachable.
func (r rules) unhealthy(p meta.Partition, node int32) bool {
	if len(r.health) == 0 {
		return false
	}
	followers := slices.DeleteFunc(meta.Except(p.Trusted(), node), r.live.isDown)
	reaches := func(follower int32) bool { return r.health[follower].Unreachable[node] != r.live[node].Epoch }
	return len(r.health[node].Unfit) > 0 || len(followers) > 0 && !slices.ContainsFunc(followers, reaches)
}

// replaceUnhealthyLeader moves the leadership only if a fit replica holds every committed record.
func (r rules) replaceUnhealthyLeader(p meta.Partition) meta.Partition {
	if p.Leader == meta.NoLeader || !r.unhealthy(p, p.Leader) {
		return p
	}
	for _, candidates := range [][]int32{p.ISR, p.ELR} {
		if successor, ok := r.choose(p, p.Verified(candidates)); ok && r.fit(p, successor) {
			return r.promote(p, successor)
		}
	}
	return p
}

// promote makes node the leader. It must hold every committed record.
func (r rules) promote(p meta.Partition, node int32) meta.Partition {
	if !slices.Contains(p.ISR, node) {
		p = p.WithISR([]int32{node}, r.minISR)
	}
	return ledBy(p, node)
}

// ledBy makes node the leader under a new epoch, and drops what only the election needed.
func ledBy(p meta.Partition, node int32) meta.Partition {
	p.Leader, p.LeaderEpoch = node, p.LeaderEpoch+1
	p.Unverified, p.Ends, p.Ahead, p.LongestMayLead = meta.Except(p.Unverified, node), nil, nil, false
	return p
}

// preferredCanLead reports that the preferred replica is not the leader, but could be.
func (r rules) preferredCanLead(p meta.Partition) bool {
	preferred := p.Replicas[0]
	return p.Leader != preferred && slices.Contains(p.Verified(p.ISR), preferred) && r.fit(p, preferred)
}

// movePreferred makes the preferred replica the leader, if it can lead.
func (r rules) movePreferred(p meta.Partition) meta.Partition {
	if r.preferredCanLead(p) {
		return ledBy(p, p.Replicas[0])
	}
	return p
}

var errNotNeeded = errcode.Errorf(kerr.ElectionNotNeeded, "the partition already has the leader that was asked for")

// electPreferred is the preferred election of ElectLeaders.
func (r rules) electPreferred(p meta.Partition) (meta.Partition, error) {
	next := r.movePreferred(r.reconcile(p))
	switch preferred := p.Replicas[0]; {
	case p.Leader == preferred && r.live.isUp(preferred):
		return p, errNotNeeded
	case next.Leader != preferred:
		return p, errcode.Errorf(kerr.PreferredLeaderNotAvailable,
			"the preferred replica, node %d, is down, stopping, unfit to lead or out of sync", preferred)
	}
	return next, nil
}

// electAny is the unclean election of ElectLeaders, which gives p a leader even if that loses records. If p has
// a leader but some replicas are Ahead of it, it lets those replicas truncate their extra records.
func (r rules) electAny(p meta.Partition) (meta.Partition, error) {
	if r.live.isUp(p.Leader) && len(p.Ahead) > 0 {
		return acceptLoss(ledBy(p, p.Leader)), nil
	}
	if r.live.isUp(p.Leader) {
		return p, errNotNeeded
	}
	next := r.reconcile(p)
	if next.Leader == meta.NoLeader {
		next = r.electLongest(next)
	}
	if next.Leader == meta.NoLeader {
		return p, errcode.Errorf(kerr.EligibleLeadersNotAvailable, "none of the partition's replicas is live")
	}
	return next, nil
}

// shutDown takes a node that is stopping out of the ISR, and moves its leadership to another replica. If no
// other replica can lead, the node keeps the partition for as long as it runs.
func (r rules) shutDown(p meta.Partition, node int32) meta.Partition {
	if !slices.Contains(p.ISR, node) {
		return p
	}
	others := meta.Except(p.ISR, node)
	if p.Leader == node {
		successor, ok := r.choose(p, p.Verified(others))
		if !ok || !r.live.isAvailable(successor) {
			return p
		}
		p = ledBy(p, successor)
	}
	return p.WithISR(others, r.minISR)
}
