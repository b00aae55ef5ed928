package wheel

import (
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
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
	_ [0]sync.Mutex // makes go vet report copies

	// shard is a *shard, or nil until the first start. That shard's lock guards node, and is held to change
	// this field. So lock the shard, and then check that it still owns the timer.
	shard unsafe.Pointer
	node  node[Task] // linked while the timer is pending
}

func (t *Timer) owner() *shard { return (*shard)(atomic.LoadPointer(&t.shard)) }

// lock locks and returns t's shard, or returns nil if t was never started.
func (t *Timer) lock() *shard {
	for s := t.owner(); s != nil; s = t.owner() {
		s.mu.Lock()
		if t.owner() == s {
			return s
		}
		s.mu.Unlock()
	}
	return nil
}

// Stop keeps t from firing, and reports whether it was pending. A timer is
// pending until a worker takes it to run its callback, even past its deadline.
// Stop does not wait for a callback that is running.
func (t *Timer) Stop() bool {
	s := t.lock()
	if s == nil {
		return false
	}
	pending := s.remove(&t.node)
	s.mu.Unlock()
	return pending
}

// Reset makes t fire after d, on the wheel and with the task it last had, and
// reports whether it was pending. For a timer from [Wheel.Every], d is the new
// period, counted from now. Like [time.Timer.Reset], it panics if t has never
// been started.
func (t *Timer) Reset(d time.Duration) bool {
	s := t.owner()
	if s == nil {
		panic("wheel: Reset of a Timer that was never started")
	}
	return s.wheel.start(t, d, nil)
}

// Deadline returns the time that t is set for, before any rounding to a tick. It
// reports false if t is not pending. After a delay of zero or less, the time is
// some moment in the past.
func (t *Timer) Deadline() (deadline time.Time, pending bool) {
	s := t.lock()
	if s == nil {
		return time.Time{}, false
	}
	defer s.mu.Unlock()
	if !t.node.linked() {
		return time.Time{}, false
	}
	if t.node.deadline < 0 {
		s.placeRecent() // under Slack, that gives it a deadline
	}
	return s.wheel.origin.Add(t.node.deadline), true
}

// start is Start, or Reset if task is nil. It reports whether t was pending.
func (w *Wheel) start(t *Timer, d time.Duration, task Task) (pending bool) {
	var now time.Duration
	if w.slack == 0 {
		// Read before locking, to keep the hold short.
		if now = w.now(); now < 0 {
			panic(wrongBubble)
		}
	}

	s, pending := w.lockOwner(t, task != nil)
	if s == nil {
		return t.Reset(d) // a Start has just taken t to another wheel
	}

	n := &t.node
	pending = pending || n.linked()
	if task != nil {
		n.value = task
	}
	switch r, repeats := n.value.(*repeater); {
	case s.closed:
	case repeats:
		r.restart(s, d)
	case d <= 0:
		s.schedule(n, 0)
	case w.slack == 0:
		s.schedule(n, plus(now, d))
	default:
		s.scheduleWithSlack(t, d)
	}
	s.mu.Unlock()
	return pending
}

// lockOwner is adopt, with a short cut for a timer that is on w and whose shard is free.
func (w *Wheel) lockOwner(t *Timer, steal bool) (s *shard, pending bool) {
	if s = t.owner(); s != nil && s.wheel == w && s.mu.TryLock() {
		if t.owner() == s {
			return s, false
		}
		s.mu.Unlock()
	}
	return w.adopt(t, steal)
}
