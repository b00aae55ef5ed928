package wheel

import (
	"sync/atomic"
	"time"
)

// A Task is what a [Timer] runs.
type Task interface {
	// Expire is called when the timer fires. As with time.AfterFunc, a panic
	// in it ends the program, and runtime.Goexit ends only that call.
	Expire()
}

type funcTask func()

func (f funcTask) Expire() { f() }

// A Timer is one timeout on a [Wheel]. The zero Timer is ready for
// [Wheel.Start], so it can be a field of whatever it times. It is safe for
// concurrent use, and must not be copied after its first use.
type Timer struct {
	// shard is nil until the first start. Its lock guards node, and is held
	// to change shard itself: so lock it, then check that it is still the one.
	shard atomic.Pointer[shard]
	node  node[Task] // linked while the timer is pending
}

// Stop keeps t from firing, and reports whether it was pending. A timer is
// pending until a worker takes it to run its callback, even past its deadline.
// Stop does not wait for a callback that is running.
func (t *Timer) Stop() bool {
	for {
		s := t.shard.Load()
		if s == nil {
			return false
		}
		s.mu.Lock()
		if t.shard.Load() == s {
			pending := s.remove(&t.node)
			s.mu.Unlock()
			return pending
		}
		s.mu.Unlock()
	}
}

// Reset makes t fire after d, on the wheel and with the task it last had, and
// reports whether it was pending. For a timer from [Wheel.Every], d is the new
// period, counted from now. Like [time.Timer.Reset], it panics if t has never
// been started.
func (t *Timer) Reset(d time.Duration) bool {
	s := t.shard.Load()
	if s == nil {
		panic("wheel: Reset of a Timer that was never started")
	}
	return s.wheel.start(t, d, nil)
}

// start is Start, or Reset if task is nil. It reports whether t was pending.
func (w *Wheel) start(t *Timer, d time.Duration, task Task) bool {
	now := unread
	if w.slack == 0 {
		now = w.checked(w.now()) // before locking, to keep the hold short
	}
	s, pending := t.shard.Load(), false
	if s == nil || s.wheel != w || !s.tryLock(t) {
		s, pending = w.adopt(t)
	}
	n := &t.node
	pending = pending || n.linked()
	if task != nil {
		n.value = task
	}
	if r, ok := n.value.(*repeater); ok {
		if d <= 0 {
			s.mu.Unlock()
			panic(badPeriod(d))
		}
		r.period, now = d, w.now()
	}
	switch {
	case s.closed:
	case d <= 0:
		s.schedule(n, 0)
	case now != unread:
		s.schedule(n, plus(now, d))
	default:
		s.scheduleWithSlack(n, d)
	}
	s.mu.Unlock()
	return pending
}

// unread stands for a reading of the clock that was not taken.
const unread time.Duration = -1

// checked refuses a time before the origin, which only a bubble's clock gives.
// Going on would set a real alarm by fake time, and stall other users of w.
func (w *Wheel) checked(now time.Duration) time.Duration {
	if now < 0 {
		panic("wheel: a synctest bubble needs a Wheel that was made inside it")
	}
	return now
}
