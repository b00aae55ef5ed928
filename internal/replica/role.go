package replica

import (
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// This file has a Partition's life: open, update for each change to the metadata, and retire.
// Manager.hosting is held for all three.

func (p *Partition) open() {
	m := p.manager
	p.logConfig = logConfig(p.Settings(), m.Settings.Broker())
	var log *commitlog.Log
	err := m.Logs.CloseLog(p.logName) // in case the Partition that this one replaces had it open
	if err == nil {
		log, err = m.Logs.Open(p.logName, p.logConfig)
	}
	if err == nil && log.DamagedTail() != nil && !p.policy.servesUpToDamage {
		p.damagedLog, err = log, log.DamagedTail()
	}
	var failure partition.OpenFailure
	var highWatermark commitlog.Position
	if err == nil {
		highWatermark, err = log.PositionAt(log.HighWatermark())
	} else {
		failure = partition.OpenFailure{
			TooDamaged: commitlog.IsDamage(err), MayPass: commitlog.MayPass(err), DelaysElection: p.damagedLog != nil,
		}
	}
	if err != nil {
		m.Logger.Error("a partition is offline", "partition", p.String(), "cause", err)
		p.apply(func(s *partition.State) partition.Effects { return s.OpenFailed(err, failure) })
		return
	}
	p.log, p.fetches.Log, p.copy.Log = log, log, log
	p.syncer.groupCommit = m.commits.Join(log, p.syncer.leaderSynced)
	p.apply(func(s *partition.State) partition.Effects { return s.Opened(highWatermark) })
}

// update takes in the partition's record and settings. registered says that this run of the node
// has a broker registration.
func (p *Partition) update(record *meta.Partition, cfg *settings.Topic, registered bool) partition.Transition {
	transition := p.view().TransitionTo(record, cfg, registered)
	var effects partition.Effects
	switch transition {
	case partition.Unchanged:
		return transition
	case partition.SameRole:
		effects = p.change(func(s *partition.State) partition.Effects { return s.Update(record, cfg) })
	default:
		p.betweenAppends(func(exclusive bool) {
			effects = p.beginRole(record, cfg, transition == partition.ToLeader && exclusive)
		})
	}
	if p.view().Leads {
		p.carryOut(p.advanceHighWatermark())
		if transition == partition.ToLeader && p.log.Synced() != p.log.End() {
			p.manager.diskWorkers.Submit(p.syncer.request)
		}
		effects |= p.change(p.lagTimer.check)
	}
	p.carryOut(effects)
	return transition
}

func (p *Partition) beginRole(record *meta.Partition, cfg *settings.Topic, leads bool) partition.Effects {
	if !leads {
		return p.change(func(s *partition.State) partition.Effects { return s.BecomeFollower(record, cfg) })
	}
	p.log.BeginEpoch(record.LeaderEpoch)
	return p.change(func(s *partition.State) partition.Effects { return s.BecomeLeader(record, cfg, p.log.End().Offset) })
}

// retire refuses all further requests with err, and stops following.
func (p *Partition) retire(err error) {
	var effects partition.Effects
	p.betweenAppends(func(bool) {
		effects = p.change(func(s *partition.State) partition.Effects { return s.Retire(err) })
	})
	p.lagTimer.timer.Stop()
	p.carryOut(effects)
	p.manager.leaders.unfollow(p)
}

// betweenAppends calls change while nothing is being written to the log. But the metadata must
// not wait for a hung disk. So if a write is stuck, change is called at once with false, and the
// partition is stalled: it neither leads nor follows until that write ends.
func (p *Partition) betweenAppends(change func(exclusive bool)) {
	m := p.manager
	if p.appends.lockUnlessHung(m.disk) {
		defer p.appends.Unlock()
		change(true)
		p.appends.guards.depose()
		return
	}
	change(false)
	if !p.setStalled(true) {
		return // a goroutine already waits for the write
	}
	m.background.Go(func() {
		p.appends.Lock()
		p.appends.guards.depose()
		p.setStalled(false)
		p.appends.Unlock()
		m.reassignRoles()
	})
}

func (p *Partition) setStalled(stalled bool) (changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state.SetStalled(stalled)
}
