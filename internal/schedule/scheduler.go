// Package schedule delivers the records of a schedule topic topic to its target when
// they are due, exactly once. docs/scheduling.md gives the rules and the formats.
// It may import replica and what that imports.
//
// The ledger and the courier are state machines, and hold the rules. An engine
// drives them over one pair's logs and its index on disk; a queue ties an engine
// to its partitions; the Scheduler has the workers and the one alarm.
//
// A queue's turn is taken before Scheduler.mu or alarm.mu, which are never held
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
	"time"

	"github.com/pawlmq/pawl/internal/cluster/clock"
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
	// screening holds produces that would be refused, until their queue has counted.
	screening *purgatory.Purgatory[*queue]

	mu      sync.Mutex
	queues  map[*replica.Partition]*queue
	runs    []*queue // that wait for a worker
	workers int
	closed  bool
	running sync.WaitGroup
}

// Start follows this node's schedule topic partitions. Their indexes are loaded after
// it has returned.
func Start(cfg Config) *Scheduler {
	s := &Scheduler{cfg: cfg, screening: purgatory.New[*queue](cfg.Wheel), queues: map[*replica.Partition]*queue{}}
	s.alarm.wheel, s.alarm.clock, s.alarm.steady = cfg.Wheel, cfg.Clock.DueBy, cfg.Clock.Steady()
	s.shared.sizes, s.shared.clock = standardSizes, cfg.Clock
	entries, err := cfg.FS.List(cfg.Dir)
	cfg.Replicas.WatchPairs(s.watch)
	cfg.Clock.Listen(s.reviewClock)
	held := map[string]bool{}
	for _, q := range s.all() {
		held[filepath.Base(q.engine.dir.Path)] = true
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

func (s *Scheduler) watch(scheduleTopic *replica.Partition) {
	s.mu.Lock()
	q, closed := s.queues[scheduleTopic], s.closed
	s.mu.Unlock()
	if q == nil && !closed && scheduleTopic.Log() != nil && scheduleTopic.Twin() != nil {
		q = newQueue(s, scheduleTopic, s.cfg.Replicas.Topic(scheduleTopic.Topic).ID)
		s.mu.Lock()
		s.queues[scheduleTopic] = q
		s.mu.Unlock()
	}
	if q != nil {
		q.wake(0)
	}
}

func (s *Scheduler) all() []*queue {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.queues))
}

func (s *Scheduler) forget(q *queue) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.queues, q.scheduleTopic)
}

// submit has a worker run one round of q.
func (s *Scheduler) submit(q *queue) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.runs = append(s.runs, q)
	if s.workers < maxWorkers {
		s.workers++
		s.running.Go(s.work)
	}
}

func (s *Scheduler) work() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.runs) > 0 && !s.closed {
		q := s.runs[0]
		s.runs[0], s.runs = nil, s.runs[1:]
		s.mu.Unlock()
		again := q.run()
		if again {
			runtime.Gosched() // a backlog must not keep requests from the processors
		}
		s.mu.Lock()
		if again {
			s.runs = append(s.runs, q)
		}
	}
	s.workers--
}

// Close ends the workers and saves the indexes.
func (s *Scheduler) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.screening.Close()
	s.running.Wait()
	for _, q := range s.all() {
		q.takeTurn()
		q.close()
		q.leaveTurn()
	}
}

// ClockMoved has the Scheduler look at the clock now, and not within a second.
func (s *Scheduler) ClockMoved() { s.alarm.Expire() }

// reviewClock has every queue see that the clock is believed again, or was corrected.
func (s *Scheduler) reviewClock(clock.Status) {
	s.ClockMoved()
	for _, q := range s.all() {
		q.wake(0)
	}
}

// Now returns the time by which records fall due.
func (s *Scheduler) Now() time.Time { return time.UnixMilli(s.cfg.Clock.Now()) }
