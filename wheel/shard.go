package wheel

import (
	"sync/atomic"
	"time"
)

// maxRecent is how many starts pass between two calls of shard.placeRecent.
const maxRecent = 128

// shardCount numbers the shards of all wheels.
var shardCount atomic.Uint64

// A shard is a core with a lock and an alarm.
//
// Lock order: the lock of a context, a channel's sender or a Map, then shards by rising rank.
type shard struct {
	wheel *Wheel
	rank  uint64

	mu       lock // guards all that follows
	len      int
	closed   bool // set by Close or Drain, after which only contexts' timers may start
	resident hint // the hint of the last processor that used this as its own shard

	// Whenever mu is free, a worker is sure to come for the next timer that is due: the alarm is set for it,
	// or a spare worker is starting, or a worker is between batches.
	alarmAt time.Duration // never, if the alarm is not set
	alarm   *time.Timer   // starts a worker; made on first use
	spare   bool          // a worker has been started and has yet to take mu
	workers uint64        // how many have ever taken mu

	// Many timers are stopped soon after they start. So a new timer waits in recent, if a worker will come
	// before its deadline, and gets a slot only when placeRecent runs. Under Slack it also gets its deadline
	// then. Until then the node's deadline is its negated delay.
	recent         list[Task]
	postponed      []postponement
	recentStarts   int  // since the last placeRecent
	placingPlanned bool // a worker will call placeRecent within the slack

	core core[Task]

	_ [64]byte // keeps the next shard off this one's cache lines
}

func (s *shard) init(w *Wheel, cfg config) {
	s.wheel, s.rank, s.alarmAt = w, shardCount.Add(1), never
	s.recent.reset()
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
	if deadline <= s.alarmAt {
		s.wakeBy(s.core.place(n))
		return
	}
	s.recent.push(n)
	s.countStart()
}

// scheduleWithSlack counts t's delay from the next placeRecent. That is later than now, so t cannot be early.
func (s *shard) scheduleWithSlack(t *Timer, d time.Duration) {
	if !s.placingPlanned {
		s.wakeBy(plus(s.callersNow(), s.wheel.slack))
		s.placingPlanned = true
	}
	switch n := &t.node; {
	case !n.linked():
		s.len++
		n.deadline = -d
		s.recent.push(n)
		s.countStart()
	case n.deadline < 0:
		n.deadline = -d // it is waiting for a deadline already
	default:
		s.postpone(t, d)
	}
}

func (s *shard) countStart() {
	s.recentStarts++
	if s.recentStarts == maxRecent {
		s.placeRecent()
	}
}

// placeRecent puts the recent timers in their slots, and gives every timer without a deadline its deadline.
func (s *shard) placeRecent() {
	now := s.wheel.now()
	for s.recentStarts = 0; !s.recent.empty(); {
		n := s.recent.pop()
		if n.deadline < 0 {
			n.deadline = plus(now, -n.deadline)
		}
		s.wakeBy(s.core.place(n))
	}
	s.placePostponed(now)
}

// callersNow reads the clock for a call of the public API, with s locked. It panics in the wrong synctest
// bubble.
func (s *shard) callersNow() time.Duration {
	now := s.wheel.now()
	if now < 0 {
		s.unlockAndPanic(wrongBubble)
	}
	return now
}

// unlockAndPanic leaves s usable by whoever recovers, and by a deferred Close.
func (s *shard) unlockAndPanic(message string) {
	s.mu.Unlock()
	panic(message)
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
	d := t - s.wheel.now()
	if s.alarm == nil {
		s.alarm = time.AfterFunc(d, s.onAlarm)
	} else {
		s.alarm.Reset(d)
	}
}

// close drops every timer but those of contexts, which must still end on time. Unless dropped is nil, it is
// called with each dropped timer.
func (s *shard) close(dropped func(*node[Task])) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.placeRecent()
	s.closed, s.len, s.alarmAt = true, 0, never
	if s.alarm != nil {
		s.alarm.Stop()
	}
	var all list[Task]
	all.reset()
	s.core.drain(&all)
	for !all.empty() {
		n := all.pop()
		if _, ok := n.value.(*contextTask); ok {
			s.schedule(n, n.deadline)
		} else if dropped != nil {
			dropped(n)
		}
	}
}
