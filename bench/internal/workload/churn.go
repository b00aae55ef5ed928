package workload

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"
)

// spareStride keeps the goroutines' spare timers on different cache lines.
const spareStride = 32

// A fixture is a contender set up for a job. Timers [0, Size) are the pending population, and the workload
// may use the timers after them.
type fixture struct {
	Job
	timers
	emptyBytes float64 // the memory in use before the contender was made
	strays     atomic.Int64
	stray      func() // the callback of timers that are not meant to fire
	mayFire    bool   // the workload ends as the population falls due
}

func onTimers(work func(*fixture) (Figures, error)) func(Job) (Figures, error) {
	return func(j Job) (Figures, error) {
		places := j.Size + (cores+1)*spareStride
		if j.Workload == "expire" || j.Workload == "lateness" {
			places += j.count(burstTimers)
		}
		runtime.GC()
		f := &fixture{Job: j, emptyBytes: heldBytes()}
		f.stray = func() { f.strays.Add(1) }
		var err error
		if f.timers, err = newTimers(j, places); err != nil {
			return nil, err
		}
		defer f.close()
		figures, err := work(f)
		if n := f.strays.Load(); err == nil && !f.mayFire && n > int64(j.Size/20) {
			return nil, fmt.Errorf("%d of %d timers fired that should have stayed pending; is the machine busy?", n, j.Size)
		}
		return figures, err
	}
}

// setUp does work that is not measured. go-zero hands every call to one
// goroutine, which is several times quicker when no other core has to be woken.
func (f *fixture) setUp(work func()) {
	if _, ok := f.timers.(goZero); ok {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	}
	work()
}

// fill starts the population from every core, so that contenders with a heap or
// a shard for each core hold it evenly.
func (f *fixture) fill() {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // little of this is garbage
	f.setUp(func() {
		inParallel(cores, f.Size, func(g, from, to int) {
			r := newRandom(g)
			for i := from; i < to; i++ {
				f.start(i, r.longDelay(), f.stray)
			}
		})
	})
	runtime.GC()
}

func (f *fixture) spare(g int) int { return f.Size + (g+1)*spareStride - 1 }

// streams hands out random streams that no earlier loop has used, so that a
// window does not replay its warm-up out of the cache.
var streams atomic.Int64

func freshRandom() random { return newRandom(1000 + int(streams.Add(1))) }

func startStop(f *fixture) (Figures, error) {
	f.fill()
	bytes := (heldBytes() - f.emptyBytes) / float64(f.Size)
	figures := loop(func(g, _, _ int) func() {
		t, i, stray, seed := f.timers, f.spare(g), f.stray, freshRandom()
		return func() {
			r := seed
			for range batch {
				t.start(i, r.longDelay(), stray)
				t.stop(i)
			}
			seed = r
		}
	}).costs(f.Job)
	figures["timer_bytes"] = bytes
	return figures, nil
}

// replaceOldest treats each core's part of the population as a queue. A single goroutine alternates between
// the queues.
func replaceOldest(f *fixture) (Figures, error) {
	f.fill()
	heads := make([]int, cores)
	l := loop(func(g, from, to int) func() {
		t, stray, alone, q := f.timers, f.stray, to-from == f.Size, g
		return func() {
			if alone {
				q = (q + 1) % len(heads)
			}
			first, end := f.Size*q/len(heads), f.Size*(q+1)/len(heads)
			i := first + heads[q]
			for range batch {
				t.stop(i)
				t.start(i, 30*time.Second, stray)
				i++
				if i == end {
					i = first
				}
			}
			heads[q] = i - first
		}
	})
	if f.Size <= 1_000_000 { // with more, a slow contender's lap would outlast the 30 s
		f.setUp(func() {
			l.repeat(cores, f.Size, func(_ time.Duration, ops int) bool { return ops >= f.Size })
		})
	}
	return l.costs(f.Job), nil
}

func resetLater(f *fixture) (Figures, error) {
	f.fill()
	return loop(func(_, from, to int) func() {
		t, seed := f.timers, freshRandom()
		return func() {
			r := seed
			for range batch {
				t.reset(from+r.below(to-from), 10*time.Minute)
			}
			seed = r
		}
	}).costs(f.Job), nil
}

// cachedTimers is few enough to stay in a core's first-level or second-level cache.
const cachedTimers = 500

// resetCached makes each goroutine postpone the same few timers again and again, as a server does after each
// read on its busy connections.
func resetCached(f *fixture) (Figures, error) {
	f.fill()
	return loop(func(_, from, to int) func() {
		t, end, next := f.timers, min(from+cachedTimers, to), from
		return func() {
			i := next
			for range batch {
				t.reset(i, 10*time.Minute)
				i++
				if i == end {
					i = from
				}
			}
			next = i
		}
	}).costs(f.Job), nil
}

func timeoutContext(f *fixture) (Figures, error) {
	return timeoutsUnder(f, context.Background, false)
}

func timeoutChildContext(f *fixture) (Figures, error) { return timeoutsInRequests(f, false) }

// timeoutWaitedContext also calls Done, as every HTTP or SQL call does.
func timeoutWaitedContext(f *fixture) (Figures, error) { return timeoutsInRequests(f, true) }

// timeoutsInRequests gives each goroutine a parent that can be canceled, as a
// request's context can.
func timeoutsInRequests(f *fixture, callDone bool) (Figures, error) {
	root, cancel := context.WithCancel(context.Background())
	defer cancel()
	return timeoutsUnder(f, func() context.Context {
		parent, cancel := context.WithCancel(root)
		context.AfterFunc(root, cancel)
		return parent
	}, callDone)
}

func timeoutsUnder(f *fixture, newParent func() context.Context, callDone bool) (Figures, error) {
	c, ok := f.timers.(contexts)
	if !ok {
		return nil, f.unknownContender()
	}
	f.fill()
	return loop(func(_, _, _ int) func() {
		parent, seed := newParent(), freshRandom()
		return func() {
			r := seed
			for range batch {
				ctx, cancel := c.withTimeout(parent, r.longDelay())
				if callDone {
					ctx.Done()
				}
				cancel()
			}
			seed = r
		}
	}).costs(f.Job), nil
}
