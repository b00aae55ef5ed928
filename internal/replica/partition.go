package replica

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/commitlog"
	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// AnyEpoch stands for a client's idea of the leader epoch, and skips the check.
const AnyEpoch int32 = -1

// A Partition is this node's replica of one partition.
type Partition struct {
	Topic string
	Index int32

	manager  *Manager
	logName  string
	log      *commitlog.Log // nil if it could not be opened
	fetchKey fetchKey

	// appending keeps a change of leadership from falling inside an append.
	appending sync.Mutex
	guards    []*TxnGuard // guarded by appending

	mu            sync.Mutex
	placement     meta.Partition
	settings      *settings.Topic
	highWatermark commitlog.Position
	unreadable    error // it is deleted, or its log could not be opened
	unwritable    error // an fsync failed
	syncing       bool  // a sync is queued or running
	syncAgain     bool  // and may have missed an append
	// changes counts whatever a fetch might have to report.
	changes   uint64
	listeners map[*cursor]struct{} // woken, and forgotten, at the next change
}

func (p *Partition) String() string { return fmt.Sprintf("%s-%d", p.Topic, p.Index) }

func (p *Partition) open(cfg commitlog.Config) {
	log, err := p.manager.Logs.Open(p.logName, cfg)
	if err != nil {
		p.manager.Logger.Error("a partition is offline", "partition", p.String(), "cause", err)
		p.unreadable = errcode.Errorf(kerr.KafkaStorageError, "%v is offline: %w", p, err)
		return
	}
	p.log, p.highWatermark = log, log.Synced()
}

// A view is a partition's state at one moment.
type view struct {
	settings      *settings.Topic
	leaderEpoch   int32
	highWatermark commitlog.Position
	unwritable    error
	changes       uint64
}

// lead returns the partition's state, or why this node cannot serve a client
// that takes the leader epoch to be clientEpoch.
func (p *Partition) lead(clientEpoch int32) (view, error) {
	p.mu.Lock()
	v := view{p.settings, p.placement.LeaderEpoch, p.highWatermark, p.unwritable, p.changes}
	leader, err := p.placement.Leader, p.unreadable
	p.mu.Unlock()
	switch {
	case err != nil:
	case clientEpoch != AnyEpoch && clientEpoch < v.leaderEpoch:
		err = errcode.Errorf(kerr.FencedLeaderEpoch, "%v has moved on to leader epoch %d", p, v.leaderEpoch)
	case clientEpoch > v.leaderEpoch:
		err = errcode.Errorf(kerr.UnknownLeaderEpoch, "%v is only at leader epoch %d", p, v.leaderEpoch)
	case leader != p.manager.nodeID:
		err = errcode.Errorf(kerr.NotLeaderForPartition, "node %d leads %v", leader, p)
	}
	return v, err
}

// reportStorageError logs err if it is the disk's, since few answers have room for
// a cause. It logs at most one a second, since clients retry without pause.
func (p *Partition) reportStorageError(message string, err error) {
	if !errors.Is(err, kerr.KafkaStorageError) {
		return
	}
	if now := time.Now().Unix(); p.manager.lastStorageReport.Swap(now) != now {
		p.manager.Logger.Error(message, "partition", p.String(), "cause", err)
	}
}

// Leadership returns who leads the partition, as far as this node knows.
func (p *Partition) Leadership() meta.Leadership {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.placement.Leadership
}

// visibleEnd returns how far a consumer may read.
func (p *Partition) visibleEnd(v view, committedOnly bool) commitlog.Position {
	if committedOnly {
		return p.log.Stable(v.highWatermark)
	}
	return v.highWatermark
}

func (p *Partition) update(placement meta.Partition, cfg *settings.Topic, logCfg commitlog.Config) (newEpoch bool) {
	p.appending.Lock()
	p.mu.Lock()
	newEpoch = p.settings == nil || placement.LeaderEpoch != p.placement.LeaderEpoch
	if p.log != nil {
		p.log.SetConfig(logCfg)
		if newEpoch && placement.Leader == p.manager.nodeID {
			p.log.BeginEpoch(placement.LeaderEpoch)
		}
	}
	p.placement, p.settings = placement, cfg
	p.mu.Unlock()
	p.appending.Unlock()
	p.announce()
	return newEpoch
}

// retire refuses all further requests, since the topic is deleted.
func (p *Partition) retire() {
	p.appending.Lock()
	p.mu.Lock()
	p.unreadable = errUnknownPartition
	p.mu.Unlock()
	p.appending.Unlock()
	p.announce()
	p.manager.deletes.Notify(p)
}

// announce has everything that waits on the partition look at it again.
func (p *Partition) announce() {
	p.mu.Lock()
	p.changes++
	var woken []*session
	for c := range p.listeners {
		woken = append(woken, c.session)
		c.session.wake(c)
	}
	clear(p.listeners)
	p.mu.Unlock()

	m := p.manager
	m.produces.Notify(p)
	m.fetches.Notify(&p.fetchKey)
	for _, s := range woken {
		m.fetches.Notify(&s.fetchKey)
	}
}

// requestSync has what was appended so far made durable. Appends that arrive
// while one fsync runs share the next.
func (p *Partition) requestSync() {
	m := p.manager
	m.upkeep.checkpoint.arm()
	p.mu.Lock()
	if !fsyncs(p.settings, m.Settings.Broker()) {
		p.mu.Unlock()
		p.sync() // there is no disk to wait for
		return
	}
	start := !p.syncing
	p.syncing, p.syncAgain = true, !start
	p.mu.Unlock()
	if start {
		m.disk.submit(p.syncRound)
	}
}

func (p *Partition) syncRound() {
	p.mu.Lock()
	p.syncAgain = false
	p.mu.Unlock()

	p.sync()

	p.mu.Lock()
	again := p.syncAgain
	p.syncing = again
	p.mu.Unlock()
	if again {
		// Going to the back of the queue keeps a busy partition from owning a worker.
		p.manager.disk.submit(p.syncRound)
	}
}

// syncRetryDelay is how soon a sync that never reached the disk is tried again.
const syncRetryDelay = 100 * time.Millisecond

// syncLater handles a sync that could not begin, for want of a descriptor, say.
func (p *Partition) syncLater(cause error) {
	if _, deleted := p.lead(AnyEpoch); deleted == nil {
		p.reportStorageError("cannot sync yet", cause)
		p.manager.Wheel.AfterFunc(syncRetryDelay, func() { p.manager.disk.submit(p.requestSync) })
	}
}

// sync moves the high watermark, which is the lowest fsynced offset among the
// in-sync replicas. On a single node that is this one's.
func (p *Partition) sync() {
	synced, err := p.log.Sync()
	if err != nil && !p.log.Failed() {
		p.syncLater(err)
		return
	}
	p.mu.Lock()
	failedNow := err != nil && p.unwritable == nil && p.unreadable == nil
	if failedNow {
		p.unwritable = errcode.Errorf(kerr.KafkaStorageError, "%v takes no writes until the broker restarts: %w", p, err)
	}
	if err == nil && synced.Offset > p.highWatermark.Offset {
		p.highWatermark = synced
	}
	p.mu.Unlock()
	if failedNow {
		p.manager.Logger.Error("a partition is offline for writes", "partition", p.String(), "cause", err)
	}
	p.announce()
}
