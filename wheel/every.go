package wheel

import (
	"fmt"
	"sync/atomic"
	"time"
)

// Every calls f at d, 2d, 3d and so on from now, until the timer is stopped.
// The times are fixed, so lateness does not add up. Calls never overlap: times
// that pass during a call, or while the process is paused, are skipped.
//
// The timer stays pending while f runs, so f may stop or reset it. Like
// [time.NewTicker], Every panics if d is not positive; so does Reset.
func (w *Wheel) Every(d time.Duration, f func()) *Timer {
	r := &repeater{f: f}
	w.start(&r.timer, d, r)
	return &r.timer
}

// A repeater is the task of a timer from Every. The timer's deadline is always a whole number of periods
// after the last restart.
type repeater struct {
	timer   Timer
	f       func()
	period  time.Duration // guarded by the lock of the timer's shard
	running atomic.Bool   // from when a worker takes a run until it ends
}

// restart counts the periods from now. s is locked, and owns r.timer.
func (r *repeater) restart(s *shard, period time.Duration) {
	if period <= 0 {
		s.unlockAndPanic(fmt.Sprintf("wheel: the period of Every must be positive, not %v", period))
	}
	deadline := plus(s.callersNow(), period)
	r.period = period
	s.schedule(&r.timer.node, deadline)
}

func (r *repeater) Expire() {
	defer r.running.Store(false)
	r.f()
}
