package replica

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

// upkeep runs the work on the logs that no request asks for.
type upkeep struct {
	m *Manager

	checkpoint, retention, compaction chore
	retained                          atomic.Bool // retention has run since the start

	mu      sync.Mutex // orders the start of a chore against stop
	running sync.WaitGroup
}

// A chore runs once, a while after it is armed, so that a node with nothing to
// do has no timer for it.
type chore struct {
	upkeep *upkeep
	delay  func(*settings.Broker) time.Duration
	run    func() (again bool)

	wanted atomic.Bool
	timer  wheel.Timer
	busy   bool // guarded by upkeep.mu
}

// firstRetentionDelay lets a node that restarts every few minutes still apply retention.
// It is Kafka's default for log.initial.task.delay.ms.
const firstRetentionDelay = 30 * time.Second

func newUpkeep(m *Manager) *upkeep {
	u := &upkeep{m: m}
	u.checkpoint = chore{upkeep: u, run: u.recordRecoveryPoints,
		delay: func(b *settings.Broker) time.Duration { return b.CheckpointInterval }}
	u.retention = chore{upkeep: u, run: u.applyRetention,
		delay: func(b *settings.Broker) time.Duration {
			if !u.retained.Load() {
				return min(b.RetentionCheckInterval, firstRetentionDelay)
			}
			return b.RetentionCheckInterval
		}}
	u.compaction = chore{upkeep: u, run: u.compact,
		delay: func(b *settings.Broker) time.Duration { return b.CleanerBackoff }}
	u.retention.arm()
	return u
}

// arm has the chore run after its delay, unless it is already due to.
func (c *chore) arm() {
	if !c.wanted.Load() && !c.wanted.Swap(true) {
		c.upkeep.mu.Lock()
		defer c.upkeep.mu.Unlock()
		c.schedule()
	}
}

// schedule starts the timer, unless a run is under way: that one will.
func (c *chore) schedule() {
	if u := c.upkeep; c.wanted.Load() && !c.busy && u.m.ctx.Err() == nil {
		u.m.Wheel.Start(&c.timer, max(c.delay(u.m.Settings.Broker()), minChoreDelay), c)
	}
}

// minChoreDelay keeps a setting of zero from spinning.
const minChoreDelay = 10 * time.Millisecond

// Expire runs the chore.
func (c *chore) Expire() {
	u := c.upkeep
	u.mu.Lock()
	defer u.mu.Unlock()
	if c.busy || u.m.ctx.Err() != nil {
		return
	}
	c.busy = true
	c.wanted.Store(false)
	u.running.Go(func() {
		if c.run() {
			c.wanted.Store(true)
		}
		u.mu.Lock()
		defer u.mu.Unlock()
		c.busy = false
		c.schedule()
	})
}

// reschedule gives a change to log.cleaner.backoff.ms, the one delay that can
// change at run time, its effect at once.
func (u *upkeep) reschedule() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.compaction.schedule()
}

// stop comes after the end of the Manager's context.
func (u *upkeep) stop() {
	u.mu.Lock()
	for _, c := range []*chore{&u.checkpoint, &u.retention, &u.compaction, &u.m.healer.chore, &u.m.scrubber.chore, &u.m.leveller.chore} {
		c.timer.Stop()
	}
	u.mu.Unlock()
	u.running.Wait()
}

func (u *upkeep) recordRecoveryPoints() (again bool) {
	u.m.Clock.NoteWrites()
	err := u.m.Logs.Checkpoint()
	u.m.Stamper.RenewLater()
	if err != nil {
		u.m.Logger.Error("cannot record the recovery points", "cause", err)
		u.m.noteFailedLogs(err)
	}
	return err != nil
}

// eachLog calls job for each replica that is in working order, with the offset
// below which it may drop records.
func (u *upkeep) eachLog(what string, job func(p *Partition, limit int64) error) {
	for _, p := range u.m.partitions() {
		if log := p.Log(); log == nil || log.Failed() {
			continue
		}
		err := job(p, min(p.HighWatermark().Offset, p.retainFrom()))
		if u.m.ctx.Err() != nil {
			return
		}
		// A partition that was deleted meanwhile is no cause for alarm.
		p.noteFailure(err)
		if err != nil && p.Log() != nil {
			u.m.Logger.Error(what+" failed", "partition", p.String(), "cause", err)
		}
	}
}

func (u *upkeep) applyRetention() (again bool) {
	u.retained.Store(true)
	u.eachLog("retention", func(p *Partition, limit int64) error {
		start := p.log.StartOffset()
		if p.Leadership() == nil {
			limit = start // a follower copies its leader's start
		}
		err := p.log.Maintain(u.m.Clock.Now(), limit)
		if p.log.StartOffset() != start {
			p.announce()
		}
		return err
	})
	return true
}

func (u *upkeep) compact() (again bool) {
	if u.m.Settings.Broker().NoCompaction {
		return false
	}
	u.eachLog("compaction", func(p *Partition, limit int64) error {
		if !p.Settings().Compact {
			return nil
		}
		again = true
		limit = min(limit, p.catchUps.compactionLimit(p.log.Removals(), time.Now()))
		return p.log.Compact(u.m.ctx, u.m.Clock.Now(), limit)
	})
	return again
}
