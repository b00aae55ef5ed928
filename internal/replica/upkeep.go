package replica

import (
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/replica/heal"
	"github.com/pawlmq/pawl/internal/replica/partition"
)

// firstRetentionDelay lets a node that restarts every few minutes still apply retention.
// It is Kafka's default for log.initial.task.delay.ms.
const firstRetentionDelay = 30 * time.Second

// upkeep runs the work on the logs that no request asks for.
type upkeep struct {
	m                               *Manager
	chores                          chores
	checkpoint, compaction, healing *chore
	retentionHasRun                 atomic.Bool
	healer                          *heal.Healer
	scrubber                        *heal.Scrubber
	extender                        *pairExtender
}

func newUpkeep(m *Manager) *upkeep {
	broker := m.Settings.Broker
	healCfg := heal.Config{Context: m.ctx, Logs: m.Logs, Logger: m.Logger, Warn: m.warn, Replicas: m.healables}
	u := &upkeep{
		m: m, chores: chores{ctx: m.ctx, wheel: m.Wheel},
		healer: heal.NewHealer(healCfg), scrubber: heal.NewScrubber(healCfg, m.Settings),
	}
	u.checkpoint = u.chores.add(u.recordRecoveryPoints, func() time.Duration { return broker().CheckpointInterval })
	u.compaction = u.chores.add(u.compact, func() time.Duration { return broker().CleanerBackoff })
	u.healing = u.chores.add(u.healer.Round, u.healer.Delay)
	u.extender = newPairExtender(&u.chores)
	u.chores.add(u.applyRetention, u.retentionDelay).arm()
	if broker().Scrub.BytesPerSecond > 0 {
		u.chores.add(u.scrubber.Step, u.scrubber.Delay).arm()
	}
	m.Logs.WatchDamage(u.wakeHealer)
	return u
}

// wakeHealer starts a round of healing at once.
func (u *upkeep) wakeHealer() {
	if u.healer.NoteDamage() {
		u.healing.armed.Store(true)
		u.healing.reschedule()
	}
}

func (u *upkeep) retentionDelay() time.Duration {
	interval := u.m.Settings.Broker().RetentionCheckInterval
	if !u.retentionHasRun.Load() {
		return min(interval, firstRetentionDelay)
	}
	return interval
}

func (u *upkeep) recordRecoveryPoints() (again bool) {
	u.m.Clock.NoteWrites()
	err := u.m.Logs.Checkpoint()
	u.m.Stamper.RenewLater()
	if err != nil {
		u.m.Logger.Error("cannot record the recovery points", "cause", err)
		for _, p := range u.m.partitions() { // the error does not say whose fsync failed
			if p.Log() != nil {
				p.noteFailure(err)
			}
		}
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
		err := job(p, min(p.HighWatermark().Offset, p.observers.retainFrom()))
		if u.m.ctx.Err() != nil {
			return
		}
		p.noteFailure(err)
		if err != nil && p.Log() != nil { // a partition that was deleted meanwhile is no cause for alarm
			u.m.Logger.Error(what+" failed", "partition", p.String(), "cause", err)
		}
	}
}

func (u *upkeep) applyRetention() (again bool) {
	u.retentionHasRun.Store(true)
	u.eachLog("retention", func(p *Partition, limit int64) error {
		start := p.log.StartOffset()
		if p.Leadership() == nil {
			limit = start // a follower copies its leader's start
		}
		err := p.log.Maintain(u.m.Clock.Now(), limit)
		if p.log.StartOffset() != start {
			p.carryOut(partition.WakeAll)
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
		limit = min(limit, p.fetches.CompactionLimit())
		return p.log.Compact(u.m.ctx, u.m.Clock.Now(), limit)
	})
	return again
}
