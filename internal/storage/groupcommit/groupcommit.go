// Package groupcommit runs the syncs of a node's logs. Logs whose new batches are in the store's redo
// log share its fsync, and the others fsync their own segments, in parallel.
//
// Appends to one log share its next fsync. A leader asks for that with Member.Request, and
// is told when it is done. A follower, which has a goroutine to spare, calls Sync or SyncAll.
//
// Of Pawl's packages it may import commitlog and worker.
package groupcommit

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// MaxParallelSyncs bounds the threads and descriptors that wait on the disk. It is well
// above one because a file system commits concurrent fsyncs together.
const MaxParallelSyncs = 32

// Config holds a Committer's parts.
type Config struct {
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
	cfg   Config
	queue queue
}

// New returns a Committer. It has no goroutine of its own, and so needs no Close.
func New(cfg Config) *Committer { return &Committer{cfg: cfg} }

// Sync makes all that was appended to log durable.
func (c *Committer) Sync(log *commitlog.Log) error {
	defer c.cfg.Watch().End()
	if c.cfg.Observe != nil && !c.cfg.OnlyObserveShared && log.NeedsFsync() {
		defer c.observeSince(time.Now())
	}
	_, err := log.Sync()
	return err
}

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

// share waits for the redo log's fsync, and reports which logs that made durable.
func (c *Committer) share(logs []*commitlog.Log) (shared []bool) {
	defer c.cfg.Watch().End()
	began := time.Now()
	shared = commitlog.SyncTogether(logs...)
	if c.cfg.Observe != nil && slices.Contains(shared, true) {
		c.observeSince(began)
	}
	return shared
}

func (c *Committer) observeSince(began time.Time) { c.cfg.Observe(time.Since(began)) }
