package replica

import (
	"time"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/wheel"
)

// advanceHighWatermark moves a leader's high watermark as far as it may go. It returns the
// effects for the caller to carry out.
func (p *Partition) advanceHighWatermark() partition.Effects {
	if p.log == nil {
		return 0
	}
	var lookup partition.Lookup
	effects := p.change(func(s *partition.State) (effects partition.Effects) {
		effects, lookup = s.Advance(p.log.Synced())
		return effects
	})
	if !lookup.Needed() {
		return effects
	}
	found, err := p.log.PositionAt(lookup.Offset)
	if err != nil {
		p.reportStorageError("cannot move the high watermark", err)
		return 0
	}
	return p.change(func(s *partition.State) partition.Effects { return s.FinishAdvance(lookup, found) })
}

// followers returns the status of each follower, or nil unless this node leads.
func (p *Partition) followers() []partition.FollowerStatus {
	if p.log == nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state.Followers(p.log.End().Offset)
}

// checksPerMaxLag is how closely replica.lag.time.max.ms is kept to.
const checksPerMaxLag = 8

// A lagTimer has a leader time its followers for as long as any of them is behind.
type lagTimer struct {
	p     *Partition
	timer wheel.Timer
}

// check is the event that times the followers, unless the timer is about to.
func (t *lagTimer) check(s *partition.State) partition.Effects {
	if !s.NeedsLagCheck() {
		return 0
	}
	return s.CheckLag(partition.LagCheck{LogEnd: t.p.log.End().Offset, Now: time.Now(), MaxLag: t.maxLag()}, t.troubled)
}

func (t *lagTimer) maxLag() time.Duration { return t.p.manager.Settings.Broker().Cluster.MaxReplicaLag }

// troubled reports whether a follower has declared itself unfit, or does not answer this node.
func (t *lagTimer) troubled(follower int32) bool {
	cluster := t.p.manager.Cluster
	registration := cluster.Registration(follower).Epoch
	return len(cluster.Health(follower).Unfit) > 0 ||
		registration != 0 && cluster.Health(t.p.manager.nodeID).Unreachable[follower] == registration
}

func (t *lagTimer) start() {
	t.p.manager.Wheel.Start(&t.timer, min(max(t.maxLag()/checksPerMaxLag, time.Millisecond), partition.TroubledLag), t)
}

func (t *lagTimer) Expire() {
	t.p.apply(func(s *partition.State) partition.Effects {
		s.LagTimerFired()
		return t.check(s)
	})
}
