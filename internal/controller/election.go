package controller

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
)

// liveNodes holds the Presence of each node that has one.
type liveNodes map[int32]meta.Presence

func (l liveNodes) present(node int32) bool { return l[node].Epoch != 0 }
func (l liveNodes) absent(node int32) bool  { return l[node].Epoch == 0 }
func (l liveNodes) staying(node int32) bool { return l.present(node) && !l[node].Leaving }

// oldest returns the node that has been live longest, or -1. One that is leaving
// counts only if all are.
func (l liveNodes) oldest() int32 {
	oldest := int32(-1)
	for node, presence := range l {
		elder := cmp.Or(cmp.Compare(presence.Epoch, l[oldest].Epoch), cmp.Compare(node, oldest)) < 0
		if oldest == -1 || l[oldest].Leaving && !presence.Leaving || l[oldest].Leaving == presence.Leaving && elder {
			oldest = node
		}
	}
	return oldest
}

// rules turn a partition's record into its next one. They have no clock, lock or I/O.
type rules struct {
	live      liveNodes
	minInSync int  // as configured
	unclean   bool // a replica that lacks acknowledged records may lead
}

// mend returns p with absent nodes out of sync, with a leader if it can have one,
// and with its reassignment completed if that is due. Mending twice changes no more.
func (r rules) mend(p meta.Partition) meta.Partition {
	before := p.LeaderEpoch
	// A lower min.insync.replicas can end the need for eligible replicas.
	if slices.ContainsFunc(p.InSync, r.live.absent) || len(p.Eligible) > 0 && len(p.InSync) >= p.MinInSync(r.minInSync) {
		p = p.WithInSync(slices.DeleteFunc(slices.Clone(p.InSync), r.live.absent), r.minInSync)
	}
	if p.Leader == meta.NoLeader {
		p = r.elect(p)
	}
	p = r.complete(p)
	p.LeaderEpoch = min(p.LeaderEpoch, before+1)
	return p
}

// elect finds a leader for a partition that has none, and no absent node in sync.
func (r rules) elect(p meta.Partition) meta.Partition {
	if node, ok := r.choose(p, p.InSync); ok {
		return ledBy(p, node)
	}
	if node, ok := r.choose(p, p.Eligible); ok {
		return ledBy(p.WithInSync([]int32{node}, r.minInSync), node)
	}
	awaited := func(node int32) bool {
		if r.live.absent(node) {
			return !r.unclean
		}
		return !slices.ContainsFunc(p.Ends, func(end meta.LogEnd) bool { return end.Node == node })
	}
	if p.Suspect() && !slices.ContainsFunc(p.Replicas, awaited) || !p.Suspect() && r.unclean {
		return r.electLongest(p)
	}
	return p
}

// electLongest makes the live replica with the longest log the only one in sync.
// If none has told where its log ends, the first will do.
func (r rules) electLongest(p meta.Partition) meta.Partition {
	candidates := p.Replicas
	ends := slices.DeleteFunc(slices.Clone(p.Ends), func(end meta.LogEnd) bool {
		return r.live.absent(end.Node) || !slices.Contains(p.Replicas, end.Node)
	})
	if len(ends) > 0 {
		longest := slices.MaxFunc(ends, compareEnds)
		candidates = nil
		for _, end := range ends {
			if compareEnds(end, longest) == 0 {
				candidates = append(candidates, end.Node)
			}
		}
	}
	node, ok := r.choose(p, candidates)
	if !ok {
		return p
	}
	p.InSync, p.Eligible = []int32{node}, nil
	return ledBy(p, node)
}

func compareEnds(a, b meta.LogEnd) int {
	return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Offset, b.Offset))
}

// choose returns the live candidate that comes first among the replicas, and one
// that is leaving only if it must.
func (r rules) choose(p meta.Partition, candidates []int32) (int32, bool) {
	for _, fit := range []func(int32) bool{r.live.staying, r.live.present} {
		for _, node := range p.Replicas {
			if slices.Contains(candidates, node) && fit(node) {
				return node, true
			}
		}
	}
	return meta.NoLeader, false
}

func ledBy(p meta.Partition, node int32) meta.Partition {
	p.Leader, p.LeaderEpoch, p.Ends = node, p.LeaderEpoch+1, nil
	return p
}

// displaced reports that the preferred replica could lead, and does not.
func (r rules) displaced(p meta.Partition) bool {
	preferred := p.Replicas[0]
	return p.Leader != preferred && r.live.staying(preferred) && slices.Contains(p.InSync, preferred)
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
		return p, errcode.Errorf(kerr.PreferredLeaderNotAvailable, "the preferred replica, node %d, is down, stopping or out of sync", preferred)
	}
	return next, nil
}

// electAny gives p a leader at an operator's request, whatever that loses.
func (r rules) electAny(p meta.Partition) (meta.Partition, error) {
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
	if !slices.Contains(p.InSync, node) {
		return p
	}
	others := meta.Except(p.InSync, node)
	if p.Leader == node {
		heir, ok := r.choose(p, others)
		if !ok || !r.live.staying(heir) {
			return p
		}
		p = ledBy(p, heir)
	}
	return p.WithInSync(others, r.minInSync)
}

// readmit returns p as it must be before node is present again. It leads under a
// new epoch, since it may have lost the end of what it wrote under the old one.
// A sole replica is trusted whatever it lost, since no other has more.
func (r rules) readmit(p meta.Partition, node int32, mayHaveLost bool) meta.Partition {
	if mayHaveLost && len(p.Replicas) > 1 && slices.Contains(p.Replicas, node) {
		return p.Distrust(node, r.minInSync)
	}
	if p.Leader == node {
		p.LeaderEpoch++
	}
	return p
}
