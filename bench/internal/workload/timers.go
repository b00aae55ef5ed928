package workload

import (
	"context"
	"time"

	"github.com/zeromicro/go-zero/core/collection"

	"github.com/pawlmq/pawl/wheel"
)

// timers is a contender, whose timers are numbered. Different goroutines may use different numbers at once.
type timers interface {
	start(i int, d time.Duration, f func()) // i is not pending
	stop(i int)
	reset(i int, d time.Duration) // i is pending
	close()
}

// contexts is a contender that has an equivalent of context.WithTimeout.
type contexts interface {
	withTimeout(context.Context, time.Duration) (context.Context, context.CancelFunc)
}

func newTimers(j Job, n int) (timers, error) {
	switch j.Contender {
	case "pawl":
		return &embedded{wheel.New(), make([]wheel.Timer, n)}, nil
	case "pawl-slack":
		return &embedded{wheel.New(wheel.Slack(10 * time.Millisecond)), make([]wheel.Timer, n)}, nil
	case "pawl-afterfunc":
		return &allocated{wheel.New(), make([]*wheel.Timer, n)}, nil
	case "std":
		return make(standard, n), nil
	case "std-reused":
		return reused{make(standard, n)}, nil
	case "go-zero":
		w, err := collection.NewTimingWheel(time.Millisecond, goZeroSlots, func(_, f any) { f.(func())() })
		return goZero{w}, err
	case "pawl-map":
		return newPawlMap(), nil
	case "otter":
		return newOtterCache()
	case "ttlcache":
		return newTTLCache(), nil
	case "go-floor":
		return noTimers{}, nil
	}
	return nil, j.unknownContender()
}

type task func()

func (f task) Expire() { f() }

type embedded struct {
	wheel *wheel.Wheel
	all   []wheel.Timer
}

func (e *embedded) start(i int, d time.Duration, f func()) { e.wheel.Start(&e.all[i], d, task(f)) }
func (e *embedded) stop(i int)                             { e.all[i].Stop() }
func (e *embedded) reset(i int, d time.Duration)           { e.all[i].Reset(d) }
func (e *embedded) close()                                 { e.wheel.Close() }

func (e *embedded) withTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return e.wheel.WithTimeout(parent, d)
}

type allocated struct {
	wheel *wheel.Wheel
	all   []*wheel.Timer
}

func (a *allocated) start(i int, d time.Duration, f func()) { a.all[i] = a.wheel.AfterFunc(d, f) }
func (a *allocated) stop(i int)                             { a.all[i].Stop() }
func (a *allocated) reset(i int, d time.Duration)           { a.all[i].Reset(d) }
func (a *allocated) close()                                 { a.wheel.Close() }

type standard []*time.Timer

func (s standard) start(i int, d time.Duration, f func()) { s[i] = time.AfterFunc(d, f) }
func (s standard) stop(i int)                             { s[i].Stop() }
func (s standard) reset(i int, d time.Duration)           { s[i].Reset(d) }

func (s standard) close() {
	for _, t := range s {
		if t != nil {
			t.Stop()
		}
	}
}

func (standard) withTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeout(parent, d)
}

// reused is the standard library's best case: each number keeps its first timer, and so its first callback.
type reused struct{ standard }

func (r reused) start(i int, d time.Duration, f func()) {
	if t := r.standard[i]; t != nil {
		t.Reset(d)
		return
	}
	r.standard.start(i, d, f)
}

// goZeroSlots makes a revolution of the wheel long, so that few timers are visited before they are due.
const goZeroSlots = 1 << 16

type goZero struct{ wheel *collection.TimingWheel }

func (z goZero) start(i int, d time.Duration, f func()) { must(z.wheel.SetTimer(i, f, d)) }
func (z goZero) stop(i int)                             { must(z.wheel.RemoveTimer(i)) }
func (z goZero) reset(i int, d time.Duration)           { must(z.wheel.MoveTimer(i, d)) }
func (z goZero) close()                                 { z.wheel.Stop() }

// must guards calls that fail only on a closed wheel or a delay of zero, either
// of which is a bug in the workload.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

// noTimers shows what the machine and the runtime contribute to a figure.
type noTimers struct{}

func (noTimers) start(int, time.Duration, func()) {}
func (noTimers) stop(int)                         {}
func (noTimers) reset(int, time.Duration)         {}
func (noTimers) close()                           {}
