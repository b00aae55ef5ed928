// Package groupcommit makes logs durable with few fsyncs. It decides when each log is synced,
// and whether several logs share one fsync of the store's redo file or each has its own.
//
// Appends to one log share its next fsync. A leader asks for that with Member.Request, and
// is told when it is done. A follower, which has a goroutine to spare, calls Sync or SyncAll.
//
// Of Pawl's packages it may import commitlog and worker.
package groupcommit

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

const (
	// MaxParallelSyncs bounds the threads and descriptors that wait on the disk. It is well
	// above one because a file system commits concurrent fsyncs together.
	MaxParallelSyncs = 32
	// Logs share fsyncs while more than maxUnsharedSyncs of them wait for the disk, and for
	// lingerSyncs syncs after that. Fewer logs do better to overlap fsyncs of their own.
	maxUnsharedSyncs = 4
	lingerSyncs      = 64
)

// Config holds a Committer's parts.
type Config struct {
	Logs *commitlog.Store
	// Workers runs the syncs that Member.Request asks for.
	Workers *worker.Pool
	// Watch is called as each sync begins, so that the caller can detect a disk that hangs.
	Watch func() Operation
	// Observe, if not nil, learns how long each fsync took.
	Observe func(time.Duration)
	// OnlyObserveShared leaves out the fsyncs of single logs.
	OnlyObserveShared bool
}

// An Operation is a sync that Config.Watch is timing.
type Operation interface{ End() }

// A Committer syncs the logs of one store. It is safe for concurrent use.
type Committer struct {
	cfg     Config
	queue   queue
	waiting atomic.Int32 // logs that wait for the disk

	mu     sync.Mutex
	linger int // how many more syncs try to share
}

// New returns a Committer. It has no goroutine of its own, and so needs no Close.
func New(cfg Config) *Committer { return &Committer{cfg: cfg} }

// Sync makes all that was appended to log durable. If many other logs wait for the disk,
// it shares an fsync with them.
func (c *Committer) Sync(log *commitlog.Log) error {
	defer c.cfg.Watch().End()
	if log.NeedsFsync() {
		if c.cfg.Observe != nil && !c.cfg.OnlyObserveShared {
			defer c.observeSince(time.Now())
		}
		if c.sharingPays(1) && c.syncTogether(log)[0] {
			return nil
		}
		c.waiting.Add(1)
		defer c.waiting.Add(-1)
	}
	_, err := log.Sync()
	return err
}

// MaxLogs is the most logs to append to before they are given to SyncAll.
func (c *Committer) MaxLogs() int { return c.cfg.Logs.MaxSharers() }

// SyncAll is Sync for many logs, with one fsync between them if it can. It calls synced with
// the index and the result of each log, on several goroutines, before it returns.
func (c *Committer) SyncAll(logs []*commitlog.Log, synced func(i int, err error)) {
	var unshared []int
	for i, shared := range c.share(logs) {
		if shared {
			synced(i, nil)
		} else {
			unshared = append(unshared, i)
		}
	}
	worker.Each(unshared, MaxParallelSyncs, func(i int) { synced(i, c.Sync(logs[i])) })
}

// share gives the logs one fsync if that pays, and reports which of them it made durable.
func (c *Committer) share(logs []*commitlog.Log) (shared []bool) {
	if !c.sharingPays(len(logs)) {
		return make([]bool, len(logs))
	}
	defer c.cfg.Watch().End()
	began := time.Now()
	shared = c.syncTogether(logs...)
	if c.cfg.Observe != nil && slices.Contains(shared, true) {
		c.observeSince(began)
	}
	return shared
}

func (c *Committer) syncTogether(logs ...*commitlog.Log) (shared []bool) {
	c.waiting.Add(int32(len(logs)))
	defer c.waiting.Add(-int32(len(logs)))
	return c.cfg.Logs.SyncTogether(logs...)
}

// sharingPays counts n more syncs, and reports whether they should share an fsync.
func (c *Committer) sharingPays(n int) bool {
	crowded := int(c.waiting.Load())+n > maxUnsharedSyncs
	c.mu.Lock()
	defer c.mu.Unlock()
	c.linger = max(c.linger-n, 0)
	if crowded {
		c.linger = lingerSyncs
	}
	return c.linger > 0
}

func (c *Committer) observeSince(began time.Time) { c.cfg.Observe(time.Since(began)) }
