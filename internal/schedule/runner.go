package schedule

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/wheel"
)

// How long after its cause each task is done.
const (
	checkpointDelay = time.Second
	cleanupDelay    = 10 * time.Second
)

// A runner ties an engine to its two partitions, and decides when it runs.
type runner struct {
	scheduler *Scheduler
	pair      *replica.SchedulePair

	// flags holds the tasks that have fallen due, and the two bits below.
	flags                 atomic.Uint32
	watchesTarget         atomic.Bool
	status                atomic.Pointer[status]
	checkpoints, cleanups reminder
	alarmEntry            alarmEntry

	mu         iolock.Mutex // guards the rest
	engine     engine
	closed     bool
	quietUntil time.Time // no more errors are logged before this
}

const (
	wokenFlag   = 1 << 30 // another round is needed
	runningFlag = 1 << 31 // it has a worker, or waits for one
)

// A status is what others may know of a runner without taking its lock.
type status struct {
	leads, ready     bool
	pending, next    int64
	undecided        int64
	position         int64 // of the ledger
	own              int64 // how many of the offsets above position hold the broker's own records
	neededFrom       int64 // in the schedule topic
	checkpointedTo   int64 // in the target
	cancelsUnapplied bool
}

// A reminder wakes a runner for a task, a while after the first request.
type reminder struct {
	runner *runner
	task   tasks
	delay  time.Duration
	armed  atomic.Bool
	timer  wheel.Timer
}

func (r *reminder) arm() {
	if !r.armed.Load() && !r.armed.Swap(true) {
		r.runner.scheduler.cfg.Wheel.Start(&r.timer, r.delay, r)
	}
}

func (r *reminder) Expire() {
	r.armed.Store(false)
	r.runner.wake(r.task)
}

func newRunner(s *Scheduler, pair *replica.SchedulePair, topicID [16]byte) *runner {
	scheduleTopic, target := pair.ScheduleTopic, pair.Target
	dir := index.Dir{FS: s.cfg.FS, Path: filepath.Join(s.cfg.Dir, fmt.Sprintf("%x-%d", topicID, scheduleTopic.Index))}
	r := &runner{scheduler: s, pair: pair, mu: iolock.New()}
	r.checkpoints = reminder{runner: r, task: checkpointing, delay: checkpointDelay}
	r.cleanups = reminder{runner: r, task: cleanup, delay: cleanupDelay}
	r.alarmEntry = alarmEntry{at: never, runner: r}
	r.engine = engine{
		shared: &s.shared, dir: dir, lineage: lineageOf(topicID), logger: s.cfg.Logger.With("partition", scheduleTopic.String()),
		scheduleTopic: partition{localLog{scheduleTopic, s.cfg.Replicas}, scheduleTopic.Log()},
		target:        partition{localLog{target, s.cfg.Replicas}, target.Log()},
	}
	r.status.Store(&status{next: never})
	pair.Attach(targetObserver{r}, scheduleTopicObserver{r})
	return r
}

func (r *runner) wake(due tasks) {
	if r.flags.Or(uint32(due)|wokenFlag|runningFlag)&runningFlag == 0 {
		r.scheduler.submit(r)
	}
}

// run runs one round, and reports whether another is needed.
func (r *runner) run() (again bool) {
	due := tasks(r.flags.Swap(runningFlag)) &^ (wokenFlag | runningFlag)
	r.mu.Lock()
	if r.pair.ScheduleTopic.Log() == nil {
		r.close()
		r.scheduler.forget(r)
	} else {
		again = r.round(due)
	}
	r.mu.Unlock()
	r.scheduler.screening.Notify(r)
	return again || !r.flags.CompareAndSwap(runningFlag, 0)
}

func (r *runner) round(due tasks) (again bool) {
	// Watch the target during the round too, or a change just before its end would be missed.
	r.watchesTarget.Store(true)
	out, err := r.engine.round(due)
	r.publish(out.next)
	r.watchesTarget.Store(out.awaitsTarget)
	r.logFailure(err)
	if out.later&checkpointing != 0 {
		r.checkpoints.arm()
	}
	if out.later&cleanup != 0 {
		r.cleanups.arm()
	}
	if out.next != never && out.next <= r.engine.dueBy() {
		out.more, out.next = true, never
	}
	r.scheduler.alarm.set(&r.alarmEntry, out.next)
	return out.more
}

func (r *runner) publish(next int64) {
	e := &r.engine
	now := &status{
		next: next, undecided: int64(e.undecided), position: e.position, neededFrom: e.neededFrom(),
		checkpointedTo: e.checkpointedTo(), cancelsUnapplied: e.hasCancels(), leads: e.leader != nil,
	}
	if t := e.leader; t != nil && t.ready {
		now.ready, now.pending = true, e.pending.Count()-t.delivered.Count()
		if e.position < t.written {
			now.own = t.writtenRecords
		}
	}
	before := r.status.Swap(now)
	if now.checkpointedTo > before.checkpointedTo {
		r.pair.Target.RetainFromMoved()
	}
}

// logFailure logs an error, at most once a minute. It leaves out the errors that are
// expected while the leader changes or the partition is under min ISR.
func (r *runner) logFailure(err error) {
	if err == nil || time.Now().Before(r.quietUntil) || r.pair.ScheduleTopic.Log() == nil {
		return
	}
	for _, passing := range []error{
		kerr.NotLeaderForPartition, kerr.FencedLeaderEpoch, kerr.NotEnoughReplicas, kerr.OffsetOutOfRange, errLogChanged,
	} {
		if errors.Is(err, passing) {
			return
		}
	}
	r.quietUntil = time.Now().Add(time.Minute)
	r.engine.logger.Error("scheduled delivery has failed, and is tried again every second", "cause", err)
}

// close needs q.mu.
func (r *runner) close() {
	if r.closed {
		return
	}
	r.closed = true
	r.scheduler.alarm.set(&r.alarmEntry, never)
	for _, reminder := range []*reminder{&r.checkpoints, &r.cleanups} {
		reminder.armed.Store(true)
		reminder.timer.Stop()
	}
	if err := r.engine.close(r.pair.ScheduleTopic.Log() != nil); err != nil {
		r.engine.logger.Warn("cannot save or remove the index of scheduled records; the next start will put it right", "cause", err)
	}
	r.pair.Detach() // a replica that is opened again waits for this
}
