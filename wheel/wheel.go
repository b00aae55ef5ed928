package wheel

import (
	"cmp"
	"math/bits"
	"runtime"
	"slices"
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
	closed atomic.Bool // set before Close locks any shard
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
	w.start(t, d, funcTask(f))
	return t
}

// Len returns the number of pending timers. One from [Wheel.Every] is pending
// until it is stopped.
func (w *Wheel) Len() int {
	if w.closed.Load() {
		return 0
	}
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
func (w *Wheel) Close() { w.close(nil) }

// Drain closes w, and returns the tasks of the pending timers that Start, StartAt
// and AfterFunc made, earliest deadline first. None of them has run or will, so
// the caller may call their Expire, or save them. For a timer from AfterFunc,
// Expire calls its function.
func (w *Wheel) Drain() []Task {
	type pending struct {
		deadline time.Duration
		task     Task
	}
	var all []pending
	w.close(func(n *node[Task]) {
		if _, ok := n.value.(internalTask); !ok {
			all = append(all, pending{n.deadline, n.value})
		}
	})
	slices.SortFunc(all, func(a, b pending) int { return cmp.Compare(a.deadline, b.deadline) })
	tasks := make([]Task, len(all))
	for i, p := range all {
		tasks[i] = p.task
	}
	return tasks
}

// An internalTask serves one of this package's own types, and would mean nothing
// to the caller of Drain.
type internalTask interface{ internal() }

func (*repeater) internal()       {}
func (*sender) internal()         {}
func (*mapEntry[K, V]) internal() {}

func (w *Wheel) close(dropped func(*node[Task])) {
	w.closed.Store(true)
	for i := range w.shards {
		w.shards[i].close(dropped)
	}
}
