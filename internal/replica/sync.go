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
	start := onDisk && !p.syncing
	if onDisk {
		p.syncing, p.syncAgain = true, !start
	}
	p.mu.Unlock()
	if replicated {
		// Followers need not wait for this disk: the fsyncs of all replicas overlap.
		p.wake(&p.followers)
		p.watchLag()
	}
	if start {
		m.syncs.add(p)
	} else if !onDisk {
		p.sync()
	}
}

// syncAlone is a round for a log that could not share one.
func (p *Partition) syncAlone() {
	p.beginRound()
	p.sync()
	p.endRound()
}

func (p *Partition) beginRound() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.syncAgain = false
}

func (p *Partition) endRound() {
	p.mu.Lock()
	again := p.syncAgain
	p.syncing = again
	p.mu.Unlock()
	if again {
		// Going to the back of the queue keeps a busy partition from owning a worker.
		p.manager.syncs.add(p)
	}
}

// syncRetryDelay is how soon a sync that never reached the disk is tried again.
const syncRetryDelay = 100 * time.Millisecond

// sync is the leader's: it settles what waited for this disk.
func (p *Partition) sync() {
	if err := p.syncLog(); err == nil {
		p.synced()
	} else if _, deposed := p.lead(AnyEpoch); deposed == nil && !p.log.Failed() {
		// It could not begin, for want of a descriptor, say.
		p.reportStorageError("cannot sync yet", err)
		p.manager.Wheel.AfterFunc(syncRetryDelay, func() { p.manager.disk.submit(p.requestSync) })
	}
}

func (p *Partition) synced() {
	if !p.advance() {
		p.manager.produces.Notify(p) // for those with acks=1
	}
}

func (p *Partition) syncLog() error {
	if observe := p.manager.ObserveSync; observe != nil && p.manager.Settings.Broker().Fsync && p.log.Synced() != p.log.End() {
		defer func(began time.Time) { observe(time.Since(began)) }(time.Now())
	}
	operation := p.manager.hangs.begin()
	_, err := p.log.Sync()
	operation.end()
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
