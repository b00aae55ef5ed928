// Package schedule delivers the records of a schedule topic to its target when they are
// due, exactly once. It may import replica and what that imports.
//
// Two state machines hold the rules: the ledger knows what is pending, on every replica,
// and the deliveryTracker knows what a leader has delivered. An engine drives them over
// the two logs of one partition and its index on disk. A runner decides when an engine
// runs. The Scheduler has the node's runners, their workers and their one alarm.
//
// A runner's lock is taken before Scheduler.mu or alarm.mu. Those two are never held
// together, nor across a call to anything but the wheel.
package schedule

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// maxWorkers bounds the rounds that run at once, and so their buffers.
const maxWorkers = 8

// Config holds a Scheduler's parts.
type Config struct {
	Replicas *replica.Manager
	Settings *settings.Set
	Wheel    *wheel.Wheel
	Logger   *slog.Logger
	// The indexes are in Dir, which is the Scheduler's own.
	FS  vfs.FS
	Dir string
	// Clock is the time by which records fall due.
	Clock *clock.Clock
}

// A Scheduler runs the schedules of all the schedule topic partitions on one node.
type Scheduler struct {
	cfg    Config
	shared shared
	alarm  alarm
	// screening parks a produce that seems to pass a limit, until the count is exact.
	screening *purgatory.Purgatory[*runner]

	workers *worker.Pool
	closed  atomic.Bool

	mu      sync.Mutex
	runners map[*replica.Partition]*runner
}

// Start follows this node's schedule topic partitions. Their indexes are loaded after
// it has returned.
func Start(cfg Config) *Scheduler {
	s := &Scheduler{cfg: cfg, screening: purgatory.New[*runner](cfg.Wheel), runners: map[*replica.Partition]*runner{}}
	s.workers = worker.NewPool(maxWorkers)
	s.alarm.wheel, s.alarm.clock, s.alarm.steady = cfg.Wheel, cfg.Clock.DueBy, cfg.Clock.Steady()
	s.shared.sizes, s.shared.clock = standardSizes, cfg.Clock
	entries, err := cfg.FS.List(cfg.Dir)
	cfg.Replicas.WatchSchedulePairs(s.watch)
	cfg.Clock.Listen(s.reviewClock)
	held := map[string]bool{}
	for _, r := range s.all() {
		held[filepath.Base(r.engine.dir.Path)] = true
	}
	for _, e := range entries {
		if !held[e.Name] {
			err = errors.Join(err, cfg.FS.RemoveAll(filepath.Join(cfg.Dir, e.Name)))
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		cfg.Logger.Warn("cannot remove the schedule's indexes of deleted partitions", "cause", err)
	}
	return s
}

func (s *Scheduler) watch(pair *replica.SchedulePair) {
	scheduleTopic := pair.ScheduleTopic
	s.mu.Lock()
	r := s.runners[scheduleTopic]
	s.mu.Unlock()
	if r == nil && !s.closed.Load() && scheduleTopic.Log() != nil {
		r = newRunner(s, pair, s.cfg.Replicas.Topic(scheduleTopic.Topic).ID)
		s.mu.Lock()
		s.runners[scheduleTopic] = r
		s.mu.Unlock()
	}
	if r != nil {
		r.wake(0)
	}
}

func (s *Scheduler) all() []*runner {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.runners))
}

func (s *Scheduler) forget(r *runner) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.runners, r.pair.ScheduleTopic)
}

// submit has a worker run one round of r, which is submitted again if it has more to do.
func (s *Scheduler) submit(r *runner) {
	s.workers.Submit(func() {
		if !s.closed.Load() && r.run() {
			runtime.Gosched() // a backlog must not keep requests from the processors
			s.submit(r)
		}
	})
}

// Close ends the workers and saves the indexes.
func (s *Scheduler) Close() {
	s.closed.Store(true)
	s.screening.Close()
	s.workers.Close()
	for _, r := range s.all() {
		r.mu.Lock()
		r.close()
		r.mu.Unlock()
	}
}

// ClockMoved has the Scheduler look at the clock now, and not within a second.
func (s *Scheduler) ClockMoved() { s.alarm.Expire() }

// reviewClock wakes every runner, since the clock is trusted again or was corrected.
func (s *Scheduler) reviewClock(clock.Status) {
	s.ClockMoved()
	for _, r := range s.all() {
		r.wake(0)
	}
}

// Now returns the time by which records fall due.
func (s *Scheduler) Now() time.Time { return time.UnixMilli(s.cfg.Clock.Now()) }
