package wheel

import (
	"sync"
	"sync/atomic"
	"time"
)

// stampEvery is how many starts share one reading of the clock under Slack.
const stampEvery = 128

// shardCount numbers the shards of all wheels.
var shardCount atomic.Uint64

// A shard is a core with a lock and an alarm.
//
// Lock order: a timeoutContext's lock, then shards by rising rank.
type shard struct {
	wheel *Wheel
	rank  uint64

	mu     sync.Mutex
	len    int
	closed bool

	// Whenever mu is free, a worker is on its way for the next thing due: the
	// alarm is set for it, or a spare is starting, or one is between batches.
	alarmAt time.Duration // never, if the alarm is not set
	alarm   *time.Timer   // starts a worker; made on first use
	spare   bool          // a worker has been started and has yet to take mu
	workers uint64        // how many have ever taken mu

	// Timers started under Slack wait here for their deadlines. Until then, a
	// node's deadline is its delay, negated.
	unstamped list[Task]
	stampIn   int // starts left until the next stamping; zero if none is planned

	core core[Task]

	_ [64]byte // keeps the next shard off this one's cache lines
}

func (s *shard) init(w *Wheel, cfg config) {
	s.wheel, s.rank, s.alarmAt = w, shardCount.Add(1), never
	s.unstamped.reset()
	s.core.init(cfg, true)
}

// schedule gives n a deadline, whether or not it is pending.
func (s *shard) schedule(n *node[Task], deadline time.Duration) {
	switch {
	case !n.linked():
		s.len++
	case 0 <= n.deadline && n.deadline <= deadline:
		// Relinking would touch three other nodes, most likely none in the
		// cache. The core moves n when its present slot falls due.
		n.deadline = deadline
		return
	default:
		n.unlink()
	}
	n.deadline = deadline
	s.wakeBy(s.core.place(n))
}

// scheduleWithSlack starts n's delay at the next reading of the clock. That is
// later than now, so n cannot be early.
func (s *shard) scheduleWithSlack(n *node[Task], d time.Duration) {
	if n.linked() {
		// The clock costs less than unlinking does.
		s.schedule(n, plus(s.wheel.now(), d))
		return
	}
	s.len++
	n.deadline = -d
	s.unstamped.push(n)
	switch s.stampIn {
	case 0:
		s.wakeBy(plus(s.wheel.now(), s.wheel.slack))
		s.stampIn = stampEvery
	case 1:
		s.stamp(s.wheel.now())
		s.stampIn = stampEvery
	default:
		s.stampIn--
	}
}

// stamp gives the unstamped timers their deadlines. now must have been read
// with s.mu held, so that it is not before any of their starts.
func (s *shard) stamp(now time.Duration) {
	for !s.unstamped.empty() {
		n := s.unstamped.pop()
		n.deadline = plus(now, -n.deadline)
		s.wakeBy(s.core.place(n))
	}
}

// remove reports whether n was pending. It leaves the alarm alone: one wasted
// wake-up costs less than a runtime timer's reset on every start and stop.
func (s *shard) remove(n *node[Task]) bool {
	if !n.linked() {
		return false
	}
	n.unlink()
	s.len--
	return true
}

// wakeBy makes sure that a worker starts no later than t.
func (s *shard) wakeBy(t time.Duration) {
	if t < s.alarmAt {
		s.setAlarm(t)
	}
}

func (s *shard) setAlarm(t time.Duration) {
	s.alarmAt = t
	if d := t - s.wheel.now(); s.alarm == nil {
		s.alarm = time.AfterFunc(d, s.onAlarm)
	} else {
		s.alarm.Reset(d)
	}
}

// close drops every timer, and returns the contexts among them.
func (s *shard) close() (contexts []*timeoutContext) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed, s.len = true, 0
	if s.alarm != nil {
		s.alarm.Stop()
	}
	s.core.drain(&s.unstamped)
	for !s.unstamped.empty() {
		if c, ok := s.unstamped.pop().value.(*contextTask); ok {
			contexts = append(contexts, (*timeoutContext)(c))
		}
	}
	return contexts
}
