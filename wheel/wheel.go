package wheel

import (
	"context"
	"math/bits"
	"runtime"
	"sync/atomic"
	"time"
)

// A Wheel runs callbacks after delays. A callback never runs early, runs with
// no lock held, and may call any method. One that blocks delays no other.
//
// Make one with [New]. It is safe for concurrent use. It measures time with the
// monotonic clock, and has goroutines only while timers are due.
type Wheel struct {
	origin time.Time
	tick   time.Duration
	slack  time.Duration
	shards []shard     // a power of two of them
	spread atomic.Bool // all the shards are in use, not just the first
	late   func(time.Duration)
}

// New returns a running wheel. A [testing/synctest] bubble needs a wheel that
// was made inside it.
func New(opts ...Option) *Wheel {
	cfg := newConfig(opts)
	count := min(1<<bits.Len(uint(runtime.GOMAXPROCS(0)-1)), maxShards)
	w := &Wheel{origin: time.Now(), tick: cfg.tick, slack: cfg.slack, late: cfg.late, shards: make([]shard, count)}
	for i := range w.shards {
		w.shards[i].init(w, cfg)
	}
	return w
}

// now is negative only in a synctest bubble that w was made outside of. Callers
// then panic with wrongBubble: to go on would set a real alarm by fake time,
// and stall the other users of w.
func (w *Wheel) now() time.Duration { return time.Since(w.origin) }

const wrongBubble = "wheel: a synctest bubble needs a Wheel that was made inside it"

// Start makes t call task.Expire once, after d. If d is zero or less that is at
// once, though on another goroutine; if it is math.MaxInt64, never. A t that is
// pending, on this wheel or another, moves.
//
// Start does not allocate, except when the wheel first needs a level.
func (w *Wheel) Start(t *Timer, d time.Duration, task Task) {
	if task == nil {
		panic("wheel: Start with a nil Task")
	}
	w.start(t, d, task)
}

// Now returns the time since w was made, which is what [Wheel.StartAt] counts in.
func (w *Wheel) Now() time.Duration {
	now := w.now()
	if now < 0 {
		panic(wrongBubble)
	}
	return now
}

// Tick returns the resolution. Timers fire at its multiples, as [Wheel.Now] counts.
func (w *Wheel) Tick() time.Duration { return w.tick }

// StartAt is Start with a deadline, as [Wheel.Now] counts, in place of a delay. It
// does not read the clock, and [Slack] does not apply.
func (w *Wheel) StartAt(t *Timer, deadline time.Duration, task Task) {
	if task == nil {
		panic("wheel: StartAt with a nil Task")
	}
	s, _ := w.lockOwner(t, true)
	defer s.mu.Unlock()
	t.node.value = task
	if !s.closed {
		s.schedule(&t.node, max(deadline, 0))
	}
}

// AfterFunc is like [time.AfterFunc]: it calls f once, after d.
func (w *Wheel) AfterFunc(d time.Duration, f func()) *Timer {
	t := new(Timer)
	w.settle(t)
	w.start(t, d, funcTask(f))
	return t
}

// Len returns the number of pending timers. One from [Wheel.Every] is pending
// until it is stopped.
func (w *Wheel) Len() int {
	total := 0
	for i := range w.shards {
		s := &w.shards[i]
		s.mu.Lock()
		total += s.len
		s.mu.Unlock()
	}
	return total
}

// Close drops the pending timers. It does not wait for callbacks that are
// running. Afterwards no timer can be started, and Stop and Reset answer false.
// Contexts from [Wheel.WithTimeout] still end at their deadlines.
func (w *Wheel) Close() {
	for i := range w.shards {
		for _, c := range w.shards[i].close() {
			c.useRuntimeTimer()
		}
	}
}

// defaultWheel costs a little memory and nothing else until it is used.
var defaultWheel = New()

// AfterFunc calls [Wheel.AfterFunc] on a default wheel.
func AfterFunc(d time.Duration, f func()) *Timer { return defaultWheel.AfterFunc(d, f) }

// Every calls [Wheel.Every] on a default wheel.
func Every(d time.Duration, f func()) *Timer { return defaultWheel.Every(d, f) }

// WithTimeout calls [Wheel.WithTimeout] on a default wheel.
func WithTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return defaultWheel.WithTimeout(parent, d)
}
