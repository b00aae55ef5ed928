package wheel_test

import (
	"context"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/wheel"
)

// These tests race real goroutines on real time. None asserts on speed.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// racingWheel has many shards, and so short a tick that timers keep firing.
func racingWheel(t *testing.T, opts ...wheel.Option) *wheel.Wheel {
	procs := runtime.GOMAXPROCS(4)
	w := wheel.New(append(opts, wheel.Tick(time.Microsecond), wheel.Slots(4))...)
	t.Cleanup(func() {
		w.Close()
		runtime.GOMAXPROCS(procs)
	})
	return w
}

func race(goroutines int, f func(*rand.Rand)) {
	var wg sync.WaitGroup
	for i := range goroutines {
		wg.Go(func() { f(rand.New(rand.NewPCG(uint64(i), 5))) })
	}
	wg.Wait()
}

func micros(r *rand.Rand, n int) time.Duration { return time.Duration(r.IntN(n)) * time.Microsecond }

// A WaitGroup hangs the test if an outcome is lost, and panics at one too many.
func TestEachTimerIsStoppedOrFiredNeverBoth(t *testing.T) {
	for _, slack := range []time.Duration{0, 20 * time.Microsecond} {
		w := racingWheel(t, wheel.Slack(slack))
		const goroutines, each = 4, 20_000
		var outcomes sync.WaitGroup
		outcomes.Add(goroutines * each)
		race(goroutines, func(r *rand.Rand) {
			var stops [64]func()
			for i := range each {
				var decided atomic.Bool
				decide := func() {
					if decided.Swap(true) {
						t.Error("a timer had two outcomes")
					}
					outcomes.Done()
				}
				d, origin := micros(r, 200), time.Now()
				timer := w.AfterFunc(d, func() {
					if early := d - time.Since(origin); early > 0 {
						t.Errorf("fired %v early", early)
					}
					decide()
				})
				if stop := stops[i%len(stops)]; stop != nil {
					stop()
				}
				stops[i%len(stops)] = func() {
					if timer.Stop() {
						decide()
					}
				}
			}
		})
		outcomes.Wait()
		wantLen(t, w, 0)
	}
}

type counter struct{ atomic.Int64 }

func (c *counter) Expire() { c.Add(1) }

func TestSharedTimersAccountForEveryReset(t *testing.T) {
	accountForResets(t, racingWheel(t))
	accountForResets(t, racingWheel(t, wheel.Slack(5*time.Microsecond)))
}

func accountForResets(t *testing.T, w *wheel.Wheel) {
	var armed, ended counter
	timers := make([]wheel.Timer, 8)
	for i := range timers {
		armed.Add(1)
		w.Start(&timers[i], 0, &ended)
	}
	race(4, func(r *rand.Rand) {
		for range 50_000 {
			switch timer := &timers[r.IntN(len(timers))]; {
			case r.IntN(3) > 0:
				if !timer.Reset(micros(r, 20)) {
					armed.Add(1)
				}
			case timer.Stop():
				ended.Add(1)
			}
		}
	})
	for w.Len() > 0 || ended.Load() < armed.Load() {
		runtime.Gosched()
	}
	if armed.Load() != ended.Load() {
		t.Fatalf("%d runs were armed, and %d were stopped or fired", armed.Load(), ended.Load())
	}
}

func TestTimerStaysPendingWhileItMovesBetweenWheels(t *testing.T) {
	wheels := []*wheel.Wheel{racingWheel(t), racingWheel(t, wheel.Slack(ms))}
	var fired counter
	timers := make([]wheel.Timer, 2000)
	race(4, func(r *rand.Rand) {
		for i := range 20 * len(timers) {
			timer := &timers[i/20] // the goroutines race for its first start too
			wheels[r.IntN(2)].Start(timer, time.Hour+micros(r, 1000), &fired)
			if !timer.Reset(time.Hour) {
				t.Error("Reset found a moving timer not pending")
				return
			}
		}
	})
	if got := wheels[0].Len() + wheels[1].Len(); got != len(timers) || fired.Load() != 0 {
		t.Fatalf("%d of %d timers are pending, and %d fired", got, len(timers), fired.Load())
	}
}

func TestEveryNeverOverlapsWhileItIsReset(t *testing.T) {
	w := racingWheel(t)
	var running, runs atomic.Int32
	timer := w.Every(time.Microsecond, func() {
		if running.Add(1) > 1 {
			t.Error("two runs overlapped")
		}
		runtime.Gosched()
		running.Add(-1)
		runs.Add(1)
	})
	race(3, func(r *rand.Rand) {
		for runs.Load() < 500 {
			timer.Reset(1 + micros(r, 2))
			runtime.Gosched()
		}
	})
	wantAnswer(t, "Stop", timer.Stop(), true)
}

func TestContextsEndWhileCancelExpiryAndCloseRace(t *testing.T) {
	for range 30 {
		w := racingWheel(t)
		parent, cancelParent := context.WithCancel(context.Background())
		w.AfterFunc(500*time.Microsecond, func() { w.Close(); cancelParent() })
		race(4, func(r *rand.Rand) {
			for range 10 {
				ctx, cancel := w.WithTimeout([]context.Context{parent, context.Background()}[r.IntN(2)], micros(r, 300))
				if r.IntN(2) == 0 {
					go cancel()
				}
				child, cancelChild := context.WithCancel(ctx)
				<-child.Done()
				want := ctx.Err()
				for _, got := range []error{child.Err(), context.Cause(child), context.Cause(ctx)} {
					if got == nil || got != want || !isDone(ctx) { //nolint:errorlint // the very same error
						t.Errorf("a context ended with %v, and also says %v", want, got)
					}
				}
				cancelChild()
				cancel()
			}
		})
	}
}

func TestEachTimerIsDrainedOrFiredNeverBoth(t *testing.T) {
	for range 20 {
		w := racingWheel(t)
		var outcomes sync.WaitGroup
		outcomes.Add(4 * 500)
		race(4, func(r *rand.Rand) {
			for range 500 {
				w.AfterFunc(micros(r, 500), outcomes.Done)
			}
		})
		race(2, func(*rand.Rand) {
			for _, task := range w.Drain() {
				task.Expire()
			}
		})
		outcomes.Wait()
	}
}
