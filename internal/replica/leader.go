package replica

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// advance moves a leader's high watermark, which is the lowest fsynced offset
// among the in-sync replicas, and reports whether it moved.
func (p *Partition) advance() bool {
	p.mu.Lock()
	t := p.tracker
	if t == nil {
		p.mu.Unlock()
		return false
	}
	to := p.log.Synced()
	committed := t.advance(to.Offset)
	if committed != to.Offset && committed > p.highWatermark.Offset {
		p.mu.Unlock()
		var err error
		if to, err = p.log.PositionAt(committed); err != nil {
			p.reportStorageError("cannot move the high watermark", err)
			return false
		}
		p.mu.Lock()
	}
	moved := p.tracker == t && to.Offset <= committed && to.Offset > p.highWatermark.Offset
	if moved {
		p.setHighWatermark(to)
		p.followers.hint()
		p.consumers.hint() // before a produce is answered, or its client's next fetch could miss it
	}
	p.mu.Unlock()
	if moved {
		p.manager.produces.Notify(p)
		p.wake(&p.consumers)
		p.tellAttachment()
	}
	return moved
}

// setHighWatermark is called with mu held.
func (p *Partition) setHighWatermark(to commitlog.Position) {
	p.highWatermark = to
	p.log.SetHighWatermark(to.Offset)
	if len(p.placement.Replicas) > 1 {
		p.manager.upkeep.checkpoint.arm()
	}
}

// A report is what one follower's fetch says of one log that has not diverged.
type report struct {
	partition   *Partition
	leaderEpoch int32
	start, end  int64
}

// hearFollower takes in a fetch's reports. No lock may be held.
func (m *Manager) hearFollower(req *FetchRequest, reports []report) {
	for _, r := range reports {
		p := r.partition
		var changes, startMoved bool
		p.mu.Lock()
		if t := p.tracker; t != nil && p.placement.LeaderEpoch == r.leaderEpoch {
			f := t.follower(req.Replica)
			startMoved = f != nil && f.start != r.start
			changes = t.hear(req.Replica, req.ReplicaRegistration, r.start, r.end)
		}
		p.mu.Unlock()
		p.advance()
		if changes {
			m.keeper.look(p)
		}
		if startMoved {
			m.deletes.Notify(p)
		}
	}
}

func (p *Partition) hasFollower(id int32) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return id != p.manager.nodeID && slices.Contains(p.placement.Replicas, id)
}

// reviewsPerMaxLag is how closely replica.lag.time.max.ms is kept to.
const reviewsPerMaxLag = 8

// watchLag has the followers timed for as long as any is behind, so an idle
// partition has no timer.
func (p *Partition) watchLag() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.reviewing {
		p.reviewLag()
	}
}

// reviewLag is called with mu held.
func (p *Partition) reviewLag() (late bool) {
	p.reviewing = false
	if p.tracker == nil || len(p.tracker.followers) == 0 {
		return false
	}
	maxLag := p.manager.Settings.Broker().Cluster.MaxReplicaLag
	p.reviewing, late = p.tracker.review(p.log.End().Offset, time.Now(), maxLag, p.manager.ails)
	if p.reviewing {
		interval := min(max(maxLag/reviewsPerMaxLag, time.Millisecond), ailingLag)
		p.manager.Wheel.Start(&p.lagTimer, interval, (*lagReview)(p))
	}
	return late
}

type lagReview Partition

func (r *lagReview) Expire() {
	p := (*Partition)(r)
	p.mu.Lock()
	late := p.reviewLag()
	p.mu.Unlock()
	if late {
		p.manager.keeper.look(p)
	}
}

// followersStart returns the lowest log start offset among the live followers.
func (p *Partition) followersStart(limit int64) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tracker == nil {
		return unheard
	}
	for _, f := range p.tracker.followers {
		if p.manager.Cluster.Registration(f.id).Epoch != 0 {
			limit = min(limit, f.start)
		}
	}
	return limit
}

// regressedFollowers returns those that are behind what they once acknowledged.
func (p *Partition) regressedFollowers() (ids []int32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tracker == nil {
		return nil
	}
	for _, f := range p.tracker.followers {
		if f.regressed {
			ids = append(ids, f.id)
		}
	}
	return ids
}
