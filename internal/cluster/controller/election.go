package controller

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// rules turn a partition's record into its next one. They have no clock, lock or I/O.
type rules struct {
	live      liveNodes
	health    map[int32]meta.Health
	minInSync int  // as configured
	unclean   bool // a replica that lacks acknowledged records may lead
	noFsync   bool // fsync is off, which accepts that a crash of all replicas loses records
	alone     bool // no other node can be part of the cluster
	// verify says that the feature level lets replicas be marked as unverified.
	verify bool
}

// mend returns p with absent nodes out of sync, with a fit leader if it can have one,
// and with its reassignment completed if that is due. Mending twice changes no more.
func (r rules) mend(p meta.Partition) meta.Partition {
	before := p
	// A lower min.insync.replicas can end the need for eligible replicas.
	if slices.ContainsFunc(p.ISR, r.live.absent) || len(p.ELR) > 0 && len(p.ISR) >= p.MinISR(r.minInSync) {
		p = p.WithISR(slices.DeleteFunc(slices.Clone(p.ISR), r.live.absent), r.minInSync)
	}
	if p.Leader == meta.NoLeader {
		p = r.elect(p)
	}
	return inOneEpoch(before, r.relieve(r.complete(p)))
}

// inOneEpoch raises the leader epoch by at most one, however many rules were applied
// between before and p.
func inOneEpoch(before, p meta.Partition) meta.Partition {
	p.LeaderEpoch = min(p.LeaderEpoch, before.LeaderEpoch+1)
	p.LossEpoch = min(p.LossEpoch, p.LeaderEpoch)
	return p
}

// elect finds a leader for a partition that has none. Absent nodes must have been taken
// out of its in-sync set.
func (r rules) elect(p meta.Partition) meta.Partition {
	for _, candidates := range [][]int32{p.Verified(p.ISR), p.Verified(p.ELR), r.compared(p)} {
		if node, ok := r.choose(p, candidates); ok {
			return r.promote(p, node)
		}
	}
	var mayLose bool
	switch {
	case r.unclean && p.Suspect():
		mayLose = r.allTold(p, p.Replicas)
	case r.unclean:
		mayLose = r.allTold(p, p.Unverified)
	case p.Suspect() && (p.LongestMayLead || r.noFsync):
		mayLose = r.allTold(p, p.Replicas) && !slices.ContainsFunc(p.Replicas, r.live.absent)
	}
	if mayLose {
		return r.electLongest(p)
	}
	return p
}

// compared returns the unverified replicas that a comparison shows to hold all that
// was acknowledged. The promise assumes that fewer than min.insync.replicas disks are
// older copies. So among that many replicas one is whole, and so is the longest log.
func (r rules) compared(p meta.Partition) []int32 {
	live := slices.DeleteFunc(slices.Clone(p.Unverified), r.live.absent)
	if len(live) < min(p.MinISR(r.minInSync), len(p.Trusted())) || !r.allTold(p, live) {
		return nil
	}
	return r.longest(p, live)
}

// allTold reports whether each of the nodes that is live has written its log's end to p.Ends.
func (r rules) allTold(p meta.Partition, nodes []int32) bool {
	return !slices.ContainsFunc(nodes, func(node int32) bool {
		_, told := p.End(node)
		return r.live.present(node) && !told
	})
}

// longest returns those of the live nodes whose logs end last, as far as they have told.
func (r rules) longest(p meta.Partition, nodes []int32) (longest []int32) {
	var best meta.LogEnd
	for _, node := range nodes {
		end, told := p.End(node)
		order := cmp.Or(cmp.Compare(end.Epoch, best.Epoch), cmp.Compare(end.Offset, best.Offset))
		switch {
		case !told || r.live.absent(node):
		case longest == nil || order > 0:
			best, longest = end, []int32{node}
		case order == 0:
			longest = append(longest, node)
		}
	}
	return longest
}

// electLongest makes the live replica with the longest log the only one in sync, which
// may lose records. If none has told where its log ends, the first will do.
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

// choose returns the live candidate that comes first among the replicas, and one
// that is unfit or leaving only if it must.
func (r rules) choose(p meta.Partition, candidates []int32) (int32, bool) {
	fit := func(node int32) bool { return r.fit(p, node) }
	for _, acceptable := range []func(int32) bool{fit, r.live.staying, r.live.present} {
		for _, node := range p.Replicas {
			if slices.Contains(candidates, node) && acceptable(node) {
				return node, true
			}
		}
	}
	return meta.NoLeader, false
}

// fit reports whether node is a good leader for p: it is live, not stopping and not ailing.
func (r rules) fit(p meta.Partition, node int32) bool {
	return r.live.staying(node) && !r.ailing(p, node)
}

// ailing reports that node calls itself unfit, or that every other live replica that is in
// sync or eligible reports it as unreachable.
func (r rules) ailing(p meta.Partition, node int32) bool {
	if len(r.health) == 0 {
		return false
	}
	followers := slices.DeleteFunc(meta.Except(p.Trusted(), node), r.live.absent)
	reaches := func(follower int32) bool { return r.health[follower].Unreachable[node] != r.live[node].Epoch }
	return len(r.health[node].Unfit) > 0 || len(followers) > 0 && !slices.ContainsFunc(followers, reaches)
}

// relieve replaces an ailing leader, if a fit replica holds all that is committed.
func (r rules) relieve(p meta.Partition) meta.Partition {
	if p.Leader == meta.NoLeader || !r.ailing(p, p.Leader) {
		return p
	}
	for _, candidates := range [][]int32{p.ISR, p.ELR} {
		if heir, ok := r.choose(p, p.Verified(candidates)); ok && r.fit(p, heir) {
			return r.promote(p, heir)
		}
	}
	return p
}

// promote makes a replica that holds all that is committed the leader.
func (r rules) promote(p meta.Partition, node int32) meta.Partition {
	if !slices.Contains(p.ISR, node) {
		p = p.WithISR([]int32{node}, r.minInSync)
	}
	return ledBy(p, node)
}

// ledBy makes node the leader under a new epoch, and drops what only the election needed.
func ledBy(p meta.Partition, node int32) meta.Partition {
	p.Leader, p.LeaderEpoch = node, p.LeaderEpoch+1
	p.Unverified, p.Ends, p.Ahead, p.LongestMayLead = meta.Except(p.Unverified, node), nil, nil, false
	return p
}

// displaced reports that the preferred replica could lead, and does not.
func (r rules) displaced(p meta.Partition) bool {
	preferred := p.Replicas[0]
	return p.Leader != preferred && slices.Contains(p.Verified(p.ISR), preferred) && r.fit(p, preferred)
}

// prefer returns p led by its preferred replica, if that can lead.
func (r rules) prefer(p meta.Partition) meta.Partition {
	if r.displaced(p) {
		return ledBy(p, p.Replicas[0])
	}
	return p
}

var errNotNeeded = errcode.Errorf(kerr.ElectionNotNeeded, "the partition already has the leader that was asked for")

// electPreferred is prefer at an operator's request.
func (r rules) electPreferred(p meta.Partition) (meta.Partition, error) {
	next := r.prefer(r.mend(p))
	switch preferred := p.Replicas[0]; {
	case p.Leader == preferred && r.live.present(preferred):
		return p, errNotNeeded
	case next.Leader != preferred:
		return p, errcode.Errorf(kerr.PreferredLeaderNotAvailable, "the preferred replica, node %d, is down, stopping, unfit to lead or out of sync", preferred)
	}
	return next, nil
}

// electAny gives p a leader at an operator's request, whatever that loses. If it has
// a leader, but other replicas hold committed records that the leader lacks, those go.
func (r rules) electAny(p meta.Partition) (meta.Partition, error) {
	if r.live.present(p.Leader) && len(p.Ahead) > 0 {
		return acceptLoss(ledBy(p, p.Leader)), nil
	}
	if r.live.present(p.Leader) {
		return p, errNotNeeded
	}
	next := r.mend(p)
	if next.Leader == meta.NoLeader {
		next = r.electLongest(next)
	}
	if next.Leader == meta.NoLeader {
		return p, errcode.Errorf(kerr.EligibleLeadersNotAvailable, "none of the partition's replicas is live")
	}
	return next, nil
}

// vacate returns p as it should be before node stops. The node keeps what no other
// can take over, for as long as it runs.
func (r rules) vacate(p meta.Partition, node int32) meta.Partition {
	if !slices.Contains(p.ISR, node) {
		return p
	}
	others := meta.Except(p.ISR, node)
	if p.Leader == node {
		heir, ok := r.choose(p, p.Verified(others))
		if !ok || !r.live.staying(heir) {
			return p
		}
		p = ledBy(p, heir)
	}
	return p.WithISR(others, r.minInSync)
}
