package replica

import (
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// requestSync has what was appended so far made durable. Appends that arrive
// while one fsync runs share the next.
func (p *Partition) requestSync() {
	m := p.manager
	m.upkeep.checkpoint.arm()
	p.mu.Lock()
	replicated, onDisk := len(p.placement.Replicas) > 1, fsyncs(p.settings, m.Settings.Broker()) || p.log.FlushDue()
	p.mu.Unlock()
	if replicated {
		// Followers need not wait for this disk: the fsyncs of all replicas overlap.
		p.wake(&p.followers)
		p.watchLag()
	}
	if onDisk {
		p.groupCommit.Request()
	} else {
		p.sync()
	}
}

// syncRetryDelay is how soon a sync that never reached the disk is tried again.
const syncRetryDelay = 100 * time.Millisecond

// sync syncs the leader's log on the caller's goroutine.
func (p *Partition) sync() { p.leaderSynced(p.manager.commits.Sync(p.log)) }

// leaderSynced completes what waited for a sync of the leader's log.
func (p *Partition) leaderSynced(err error) {
	if p.noteSync(err) == nil {
		if !p.advance() {
			p.manager.produces.Notify(p) // for those with acks=1
		}
	} else if _, deposed := p.lead(AnyEpoch); deposed == nil && !p.log.Failed() {
		// It could not begin, for want of a descriptor, say.
		p.reportStorageError("cannot sync yet", err)
		p.manager.Wheel.AfterFunc(syncRetryDelay, func() { p.manager.disk.Submit(p.requestSync) })
	}
}

// syncLog syncs a follower's log on the caller's goroutine.
func (p *Partition) syncLog() error { return p.noteSync(p.manager.commits.Sync(p.log)) }

// noteSync follows every sync of the log, and returns its error.
func (p *Partition) noteSync(err error) error {
	p.flushTimer.arm()
	p.noteFailure(err)
	return err
}

// noteFailure takes the replica offline if err came of a failed fsync.
func (p *Partition) noteFailure(err error) {
	if err == nil || !p.log.Failed() {
		return
	}
	p.mu.Lock()
	failedNow := p.unwritable == nil && p.unreadable == nil
	if failedNow {
		p.unwritable = errcode.Errorf(kerr.KafkaStorageError, "%v takes no writes until its log is recovered, which after a failed fsync takes a restart: %w", p, err)
	}
	p.mu.Unlock()
	if failedNow {
		p.manager.Logger.Error("a partition is offline for writes", "partition", p.String(), "cause", err)
		p.manager.keeper.look(p)
		p.manager.healer.wake()
		p.announce()
	}
}
