package schedule

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/wheel"
)

// How long after its cause each chore is done.
const (
	recordingDelay = time.Second
	tidyingDelay   = 10 * time.Second
)

// A queue ties an engine to its two partitions, and decides when it runs.
type queue struct {
	scheduler             *Scheduler
	scheduleTopic, target *replica.Partition

	// flags holds the chores that have fallen due, and the two bits below.
	flags                atomic.Uint32
	watchesTarget        atomic.Bool
	status               atomic.Pointer[status]
	recordings, tidyings reminder
	sleeper              sleeper

	turn       chan struct{} // a lock that is held across I/O; it guards the rest
	engine     engine
	closed     bool
	quietUntil time.Time // no more errors are logged before this
}

const (
	wokenFlag   = 1 << 30 // a round is owed
	runningFlag = 1 << 31 // it has a worker, or waits for one
)

// A status is what others may know of a queue without waiting for its turn.
type status struct {
	leads, ready     bool
	pending, next    int64
	undecided        int64
	position, own    int64 // of the ledger; and the offsets above it that are the broker's
	neededFrom       int64 // in the schedule topic
	checkpointedTo   int64 // in the target
	cancelsUnapplied bool
}

// A reminder wakes a queue for a chore, a while after the first request.
type reminder struct {
	queue *queue
	chore chores
	delay time.Duration
	armed atomic.Bool
	timer wheel.Timer
}

func (r *reminder) arm() {
	if !r.armed.Load() && !r.armed.Swap(true) {
		r.queue.scheduler.cfg.Wheel.Start(&r.timer, r.delay, r)
	}
}

func (r *reminder) Expire() {
	r.armed.Store(false)
	r.queue.wake(r.chore)
}

func newQueue(s *Scheduler, scheduleTopic *replica.Partition, topicID [16]byte) *queue {
	dir := index.Dir{FS: s.cfg.FS, Path: filepath.Join(s.cfg.Dir, fmt.Sprintf("%x-%d", topicID, scheduleTopic.Index))}
	q := &queue{scheduler: s, scheduleTopic: scheduleTopic, target: scheduleTopic.Twin(), turn: make(chan struct{}, 1)}
	q.recordings = reminder{queue: q, chore: recording, delay: recordingDelay}
	q.tidyings = reminder{queue: q, chore: tidying, delay: tidyingDelay}
	q.sleeper = sleeper{at: never, queue: q}
	q.engine = engine{
		shared: &s.shared, dir: dir, lineage: lineageOf(topicID), logger: s.cfg.Logger.With("partition", scheduleTopic.String()),
		scheduleTopic: partition{hosted{scheduleTopic, s.cfg.Replicas}, scheduleTopic.Log()},
		target:        partition{hosted{q.target, s.cfg.Replicas}, q.target.Log()},
	}
	q.status.Store(&status{next: never})
	q.target.SetAttachment(targetAttachment{q})
	scheduleTopic.SetAttachment(scheduleTopicAttachment{q})
	return q
}

func (q *queue) takeTurn()  { q.turn <- struct{}{} }
func (q *queue) leaveTurn() { <-q.turn }

func (q *queue) wake(due chores) {
	if q.flags.Or(uint32(due)|wokenFlag|runningFlag)&runningFlag == 0 {
		q.scheduler.submit(q)
	}
}

// run runs one round, and reports whether another is owed.
func (q *queue) run() (again bool) {
	due := chores(q.flags.Swap(runningFlag)) &^ (wokenFlag | runningFlag)
	q.takeTurn()
	if q.scheduleTopic.Log() == nil {
		q.close()
		q.scheduler.forget(q)
	} else {
		again = q.round(due)
	}
	q.leaveTurn()
	q.scheduler.screening.Notify(q)
	return again || !q.flags.CompareAndSwap(runningFlag, 0)
}

func (q *queue) round(due chores) (again bool) {
	// Until the outcome says that it need not, so that no change falls in between.
	q.watchesTarget.Store(true)
	out, err := q.engine.round(due)
	q.publish(out.next)
	q.watchesTarget.Store(out.awaitsTarget)
	q.complain(err)
	if out.later&recording != 0 {
		q.recordings.arm()
	}
	if out.later&tidying != 0 {
		q.tidyings.arm()
	}
	if out.next != never && out.next <= q.engine.dueBy() {
		out.more, out.next = true, never
	}
	q.scheduler.alarm.set(&q.sleeper, out.next)
	return out.more
}

func (q *queue) publish(next int64) {
	e := &q.engine
	now := &status{
		next: next, undecided: int64(e.undecided), position: e.position, neededFrom: e.neededFrom(),
		checkpointedTo: e.checkpointedTo(), cancelsUnapplied: e.hasKills(), leads: e.term != nil,
	}
	if t := e.term; t != nil && t.ready {
		now.ready, now.pending = true, e.pending.Count()-t.delivered.Count()
		if e.position < t.written {
			now.own = t.writtenRecords
		}
	}
	before := q.status.Swap(now)
	if now.checkpointedTo > before.checkpointedTo {
		q.target.RetainFromMoved()
	}
}

// complain logs an error, but only one a minute. Those of a pair that is changing
// leaders or is short of replicas are no news.
func (q *queue) complain(err error) {
	if err == nil || time.Now().Before(q.quietUntil) || q.scheduleTopic.Log() == nil {
		return
	}
	for _, passing := range []error{
		kerr.NotLeaderForPartition, kerr.FencedLeaderEpoch, kerr.NotEnoughReplicas, kerr.OffsetOutOfRange, errLogChanged,
	} {
		if errors.Is(err, passing) {
			return
		}
	}
	q.quietUntil = time.Now().Add(time.Minute)
	q.engine.logger.Error("scheduled delivery has failed, and is tried again every second", "cause", err)
}

// close needs the turn.
func (q *queue) close() {
	if q.closed {
		return
	}
	q.closed = true
	q.scheduler.alarm.set(&q.sleeper, never)
	for _, r := range []*reminder{&q.recordings, &q.tidyings} {
		r.armed.Store(true)
		r.timer.Stop()
	}
	if err := q.engine.close(q.scheduleTopic.Log() != nil); err != nil {
		q.engine.logger.Warn("cannot save or remove the index of scheduled records; the next start sees to it", "cause", err)
	}
	q.scheduleTopic.SetAttachment(nil) // a replica that is opened again waits for this
}
