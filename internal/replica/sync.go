package replica

import (
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
	"github.com/pawlmq/pawl/wheel"
)

// syncRetryDelay is how soon a sync that never reached the disk is tried again.
const syncRetryDelay = 100 * time.Millisecond

// A syncer has a partition's appends made durable. With fsync off, its timer keeps to flush.ms.
type syncer struct {
	p           *Partition
	groupCommit *groupcommit.Member
	flushArmed  atomic.Bool
	flushTimer  wheel.Timer
}

// request is called after a leader's appends. It wakes the followers' fetches and asks for a sync,
// which ends in leaderSynced. The appends that arrive during one fsync share the next.
func (s *syncer) request() {
	p := s.p
	p.manager.upkeep.checkpoint.arm()
	var v partition.View
	effects := p.change(func(state *partition.State) partition.Effects {
		v = state.View()
		return p.lagTimer.check(state)
	})
	needsDisk := fsyncs(v.Settings, p.manager.Settings.Broker()) || p.log.FlushDue()
	if v.Replicated() {
		// Followers need not wait for this disk, so the fsyncs of all replicas overlap.
		p.carryOut(effects | partition.WakeFollowers)
	}
	if needsDisk {
		s.groupCommit.Request()
	} else {
		s.syncNow()
	}
}

// syncNow syncs a leader's log on the caller's goroutine.
func (s *syncer) syncNow() { s.leaderSynced(s.p.manager.commits.Sync(s.p.log)) }

// leaderSynced completes what waited for a sync of the leader's log.
func (s *syncer) leaderSynced(err error) {
	p := s.p
	if s.synced(err) == nil {
		// A produce with acks=1 is done even if the high watermark stays.
		p.carryOut(p.advanceHighWatermark() | partition.WakeProduces)
	} else if p.view().Leads && !p.log.Failed() {
		// The sync never reached an fsync, for want of space or a file descriptor, say.
		p.reportStorageError("cannot sync yet", err)
		p.manager.Wheel.AfterFunc(syncRetryDelay, func() { p.manager.diskWorkers.Submit(s.request) })
	}
}

// synced is called after every sync of the log, on a follower too, and returns its error.
func (s *syncer) synced(err error) error {
	m := s.p.manager
	if broker := m.Settings.Broker(); !broker.Fsync && !s.flushArmed.Load() {
		// A checkpoint fsyncs every log, so a longer flush.ms needs no timer.
		afterMs := s.p.Settings().FlushMs
		if afterMs <= 2*broker.CheckpointInterval.Milliseconds() && !s.flushArmed.Swap(true) {
			m.Wheel.Start(&s.flushTimer, time.Duration(afterMs)*time.Millisecond, s)
		}
	}
	if commitlog.MayPass(err) {
		m.disk.WriteFailed()
	}
	s.p.noteFailure(err)
	return err
}

// Expire fsyncs the log, since flush.ms has passed.
func (s *syncer) Expire() {
	p := s.p
	p.manager.diskWorkers.Submit(func() {
		defer p.manager.disk.Begin().End()
		s.flushArmed.Store(false)
		if p.Log() != nil {
			err := p.log.Flush()
			p.noteFailure(err)
			p.reportStorageError("cannot sync", err)
		}
	})
}
