package wheel_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"
	"weak"

	"github.com/pawlmq/pawl/wheel"
)

// inBubble runs f on fake time. The bubble fails the test if a goroutine is
// left blocked after Close.
func inBubble(t *testing.T, f func(*testing.T, *wheel.Wheel), opts ...wheel.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := wheel.New(opts...)
		defer w.Close()
		f(t, w)
	})
}

// pass lets d go by, and everything that is due by then run.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// A recorder is a task that notes when it ran.
type recorder struct {
	origin time.Time
	mu     sync.Mutex
	times  []time.Duration
}

func newRecorder() *recorder { return &recorder{origin: time.Now()} }

func (r *recorder) Expire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.times = append(r.times, time.Since(r.origin))
}

func (r *recorder) take() []time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	times := r.times
	r.times = nil
	return times
}

func (r *recorder) want(t *testing.T, want ...time.Duration) {
	t.Helper()
	if got := r.take(); !slices.Equal(got, want) {
		t.Fatalf("ran at %v, want %v", got, want)
	}
}

func wantAnswer(t *testing.T, call string, got, want bool) {
	t.Helper()
	if got != want {
		t.Fatalf("%s answered %v, want %v", call, got, want)
	}
}

func wantLen(t *testing.T, w *wheel.Wheel, want int) {
	t.Helper()
	if got := w.Len(); got != want {
		t.Fatalf("Len = %d, want %d", got, want)
	}
}

func TestDeadlinesRoundUpToATick(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		for _, d := range []time.Duration{1, ms, ms + 1, time.Hour} {
			w.AfterFunc(d, r.Expire)
		}
		pass(2 * time.Hour)
		r.want(t, ms, ms, 2*ms, time.Hour)
	})
}

func TestDelayOfZeroOrLessFiresAtOnce(t *testing.T) {
	for _, slack := range []time.Duration{0, time.Second} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			pass(ms / 2)
			r := newRecorder()
			w.AfterFunc(0, r.Expire)
			w.AfterFunc(-never-1, r.Expire)
			w.AfterFunc(time.Hour, r.Expire).Reset(-1)
			pass(0)
			r.want(t, 0, 0, 0)
		}, wheel.Slack(slack))
	}
}

func TestLargestDelayNeverFires(t *testing.T) {
	for _, slack := range []time.Duration{0, ms} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			r := newRecorder()
			pass(time.Second)
			forever := w.AfterFunc(never, r.Expire)
			w.AfterFunc(never-time.Hour, r.Expire)
			w.AfterFunc(ms, r.Expire).Reset(never)
			w.Every(never, r.Expire)
			pass(100 * 365 * 24 * time.Hour)
			r.want(t)
			wantLen(t, w, 4)
			wantAnswer(t, "Reset", forever.Reset(ms), true)
			pass(ms + slack)
			wantLen(t, w, 3)
		}, wheel.Slack(slack))
	}
}

func TestStoppedTimerNeverFires(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		wantAnswer(t, "Stop of the zero Timer", new(wheel.Timer).Stop(), false)
		wantAnswer(t, "Stop on the next line", w.AfterFunc(ms, r.Expire).Stop(), true)

		timer := w.AfterFunc(8*time.Second, r.Expire)
		pass(6 * time.Second)
		wantAnswer(t, "Reset", timer.Reset(7*time.Second), true)
		pass(3 * time.Second)
		wantAnswer(t, "Stop", timer.Stop(), true)
		wantAnswer(t, "a second Stop", timer.Stop(), false)
		pass(time.Hour)
		r.want(t)
	})
}

func TestRearmingIntoTheSlotBeingEmptiedFiresOnTime(t *testing.T) {
	// One of these delays is a whole revolution of each ring.
	for d := ms; d <= 64*ms; d += ms {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			r := newRecorder()
			var timer *wheel.Timer
			timer = w.AfterFunc(never, func() {
				timer.Reset(d)
				r.Expire()
			})
			timer.Reset(d)
			pass(3 * d)
			r.want(t, d, 2*d, 3*d)
		}, wheel.Slots(4))
	}
}

func TestStuckCallbacksDelayNoOther(t *testing.T) {
	for _, stuck := range []int{1, 1000} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			r, release := newRecorder(), make(chan struct{})
			defer close(release)
			for range stuck {
				w.AfterFunc(5*ms, func() { <-release })
				w.AfterFunc(5*ms, runtime.Goexit)
			}
			for range 9 {
				w.AfterFunc(5*ms, r.Expire)
			}
			w.AfterFunc(7*ms, func() { <-release }) // alone on its tick
			w.AfterFunc(8*ms, runtime.Goexit)
			w.AfterFunc(time.Second, r.Expire)
			pass(time.Second)
			r.want(t, append(slices.Repeat([]time.Duration{5 * ms}, 9), time.Second)...)
			w.Close() // does not wait for them
		})
	}
}

func TestPanicInACallbackEndsTheProgram(t *testing.T) {
	const child = "WHEEL_TEST_PANIC"
	if os.Getenv(child) != "" {
		inBubble(t, func(_ *testing.T, w *wheel.Wheel) {
			w.AfterFunc(0, func() { panic("from the callback") })
			pass(time.Second)
		})
		return
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), child+"=1")
	if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), "panic: from the callback") {
		t.Fatalf("the program ended with %v and said:\n%s", err, out)
	}
}

func TestCallbackMayCallAnyMethod(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		w.AfterFunc(ms, func() {
			w.Every(ms, r.Expire).Stop()
			_, cancel := w.WithTimeout(t.Context(), ms)
			cancel()
			w.AfterFunc(ms, r.Expire).Reset(time.Duration(w.Len()) * ms)
			w.AfterFunc(2*ms, w.Close)
			w.AfterFunc(3*ms, r.Expire)
		})
		pass(time.Second)
		r.want(t, 2*ms)
	})
}

func TestStartMovesAPendingTimer(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		first, second := newRecorder(), newRecorder()
		var timer wheel.Timer
		w.Start(&timer, ms, first)
		w.Start(&timer, 2*ms, second)
		wantLen(t, w, 1)
		pass(5 * ms)
		second.want(t, 2*ms)

		other := wheel.New()
		defer other.Close()
		w.Start(&timer, ms, first)
		other.Start(&timer, 3*ms, second)
		wantLen(t, w, 0)
		wantLen(t, other, 1)
		w.Close()
		wantAnswer(t, "Reset", timer.Reset(4*ms), true)
		pass(time.Second)
		first.want(t)
		second.want(t, 9*ms)
	})
}

func TestCloseDropsTimersAndLaterCallsAreHarmless(t *testing.T) {
	for _, slack := range []time.Duration{0, ms} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			r := newRecorder()
			timers := []*wheel.Timer{w.AfterFunc(ms, r.Expire), w.AfterFunc(never, r.Expire), w.Every(time.Hour, r.Expire)}
			w.Close()
			w.Close()
			timers = append(timers, w.AfterFunc(0, r.Expire), w.AfterFunc(ms, r.Expire), w.Every(ms, r.Expire))
			for _, timer := range timers {
				wantAnswer(t, "Reset", timer.Reset(ms), false)
				wantAnswer(t, "Stop", timer.Stop(), false)
			}
			pass(2 * time.Hour)
			r.want(t)
			wantLen(t, w, 0)
		}, wheel.Slack(slack))
	}
}

func TestStoppedAndFiredTasksAreCollectable(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		start := func(d time.Duration) (*wheel.Timer, weak.Pointer[recorder]) {
			r := newRecorder()
			return w.AfterFunc(d, r.Expire), weak.Make(r)
		}
		timer, stopped := start(time.Hour)
		_, fired := start(ms)
		_, pending := start(time.Hour)
		pass(ms)
		timer.Stop()
		runtime.GC()
		if stopped.Value() != nil || fired.Value() != nil || pending.Value() == nil {
			t.Fatalf("still held: stopped %p, fired %p, pending %p", stopped.Value(), fired.Value(), pending.Value())
		}
	})
}

func TestTimerIsSmallAndDoesNotAllocate(t *testing.T) {
	var timer wheel.Timer
	if size := unsafe.Sizeof(timer); size > 48 {
		t.Errorf("a Timer takes %d bytes", size)
	}
	for _, slack := range []time.Duration{0, ms} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			r := newRecorder()
			allocs := testing.AllocsPerRun(1000, func() {
				w.Start(&timer, time.Hour, r)
				timer.Reset(2 * time.Hour)
				timer.Reset(time.Minute)
				timer.Stop()
			})
			if allocs != 0 {
				t.Errorf("%v allocations with a slack of %v", allocs, slack)
			}
		}, wheel.Slack(slack))
	}
}

func TestMisuseIsNamedAndLeavesTheWheelUsable(t *testing.T) {
	w := wheel.New(wheel.Slack(ms))
	defer w.Close()
	f := func() {}
	wantPanic(t, "never started", func() { new(wheel.Timer).Reset(ms) })
	wantPanic(t, "nil Task", func() { w.Start(new(wheel.Timer), ms, nil) })
	wantPanic(t, "must be positive, not 0s", func() { w.Every(0, f) })
	synctest.Test(t, func(t *testing.T) {
		wantPanic(t, "made inside it", func() { wheel.AfterFunc(ms, f) })
		wantPanic(t, "made inside it", func() { w.Every(ms, f) })
		wantPanic(t, "made inside it", func() { w.AfterFunc(ms, f) })
		wantPanic(t, "made inside it", func() { _, cancel := w.WithTimeout(t.Context(), ms); cancel() })
	})
	wantPanic(t, "must be positive, not -1ms", func() { w.Every(time.Hour, f).Reset(-ms) })
	wantLen(t, w, 1)
}

func TestDefaultWheelRunsOnRealTime(t *testing.T) {
	origin := time.Now()
	ctx, cancel := wheel.WithTimeout(t.Context(), 2*ms)
	defer cancel()
	fired := make(chan time.Duration)
	wheel.AfterFunc(3*ms, func() { fired <- time.Since(origin) })
	if at := <-fired; at < 3*ms {
		t.Errorf("AfterFunc fired early, at %v", at)
	}
	var runs atomic.Int32
	defer wheel.Every(2*ms, func() {
		if runs.Add(1) == 2 {
			fired <- time.Since(origin)
		}
	}).Stop()
	if at := <-fired; at < 7*ms {
		t.Errorf("Every ran early, for the second time at %v", at)
	}
	<-ctx.Done()
}

func TestWheelAnswersAsTimeTimerDoes(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 2))
			tick, opts := randomGeometry(r)
			inBubble(t, func(t *testing.T, w *wheel.Wheel) { compareWithStd(t, r, w, tick) }, opts...)
		})
	}
}

// compareWithStd keeps to whole ticks, where the two must agree exactly.
func compareWithStd(t *testing.T, r *rand.Rand, w *wheel.Wheel, tick time.Duration) {
	type pair struct {
		ours            *wheel.Timer
		std             *time.Timer
		oursRan, stdRan *recorder
	}
	span := func(maxBits int) time.Duration { return randomSpan(r, tick, maxBits).Truncate(tick) }
	pairs := make([]pair, 20)
	for i := range pairs {
		a, b, d := newRecorder(), newRecorder(), span(20)
		pairs[i] = pair{w.AfterFunc(d, a.Expire), time.AfterFunc(d, b.Expire), a, b}
	}
	for range 400 {
		synctest.Wait()
		p := pairs[r.IntN(len(pairs))]
		p.oursRan.want(t, p.stdRan.take()...)
		switch r.IntN(5) {
		case 0:
			wantAnswer(t, "Stop", p.ours.Stop(), p.std.Stop())
		case 1:
			time.Sleep(span(14))
		default:
			d := span(20) - tick
			wantAnswer(t, "Reset", p.ours.Reset(d), p.std.Reset(d))
		}
	}
	pass(tick << 21)
	for _, p := range pairs {
		p.oursRan.want(t, p.stdRan.take()...)
	}
	wantLen(t, w, 0)
}

func TestNeverEarlyAndAtMostATickAndTheSlackLate(t *testing.T) {
	for seed := range uint64(100) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 3))
			tick, opts := randomGeometry(r)
			slack := time.Duration(seed%2) * randomSpan(r, tick, 8)
			inBubble(t, func(t *testing.T, w *wheel.Wheel) { checkLateness(t, r, w, tick, tick-1+slack) },
				append(opts, wheel.Slack(slack))...)
		})
	}
}

func checkLateness(t *testing.T, r *rand.Rand, w *wheel.Wheel, tick, allowed time.Duration) {
	type watched struct {
		timer    wheel.Timer
		ran      *recorder
		deadline time.Duration
		started  bool
	}
	timers := make([]watched, 400)
	// check ends v's present run, and holds its outcome against its deadline.
	check := func(v *watched, wasPending bool) {
		times, now := v.ran.take(), time.Since(v.ran.origin)
		switch {
		case !v.started:
		case wasPending && len(times) == 0 && now < v.deadline+allowed:
		case !wasPending && len(times) == 1 && v.deadline <= times[0] && times[0] <= v.deadline+allowed:
		default:
			t.Fatalf("due at %v: ran at %v, and pending is %v at %v", v.deadline, times, wasPending, now)
		}
	}
	for i := range timers {
		timers[i].ran = newRecorder()
	}
	for range 30 {
		for _, i := range r.Perm(len(timers))[:r.IntN(len(timers))] {
			v, d := &timers[i], 1+randomSpan(r, tick, 16)
			if v.started && r.IntN(2) == 0 {
				check(v, v.timer.Reset(d))
			} else {
				check(v, v.timer.Stop())
				w.Start(&v.timer, d, v.ran)
			}
			v.started, v.deadline = true, time.Since(v.ran.origin)+d
		}
		pass(randomSpan(r, tick, 12))
	}
	pass(tick << 17)
	for i := range timers {
		check(&timers[i], false)
	}
}

func TestLastOfSeveralChangesWithinTheSlackHolds(t *testing.T) {
	const slack = 10 * ms
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		other := wheel.New(wheel.Slack(2 * slack))
		defer other.Close()
		r := newRecorder()
		var again, moved, stopped wheel.Timer
		for _, timer := range []*wheel.Timer{&again, &moved, &stopped} {
			w.StartAt(timer, ms, r)
			timer.Reset(time.Minute)
		}
		again.Stop()
		w.StartAt(&again, ms, r)
		again.Reset(time.Hour)
		again.Reset(time.Second)
		other.Start(&moved, 2*time.Second, r)
		stopped.Stop()
		pass(time.Hour)
		r.want(t, time.Second+ms, 2*time.Second+2*slack) // each counts from its wheel's next wake-up
		wantLen(t, w, 0)
		wantLen(t, other, 0)
	}, wheel.Slack(slack))
}

func TestStartAtCountsInTheWheelsTimeAndIgnoresSlack(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		pass(15 * ms)
		if w.Now() != 15*ms || w.Tick() != 10*ms {
			t.Fatalf("Now = %v and Tick = %v", w.Now(), w.Tick())
		}
		var past, exact, between, moved, forever wheel.Timer
		w.StartAt(&past, -ms, r)
		w.StartAt(&exact, 20*ms, r)
		w.StartAt(&between, 21*ms, r)
		w.Start(&moved, time.Minute, r)
		w.StartAt(&moved, 50*ms, r)
		w.StartAt(&forever, never, r)
		pass(time.Hour)
		r.want(t, 15*ms, 20*ms, 30*ms, 50*ms)
		wantLen(t, w, 1)

		w.Close()
		w.StartAt(&past, 0, r)
		pass(time.Hour)
		r.want(t)
		wantPanic(t, "nil Task", func() { w.StartAt(&past, 0, nil) })
	}, wheel.Tick(10*ms), wheel.Slack(time.Second))
}

func TestDeadlineIsThatOfAPendingTimer(t *testing.T) {
	for _, slack := range []time.Duration{0, 10 * ms} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			wantDeadline := func(timer *wheel.Timer, want time.Time) {
				t.Helper()
				if got, pending := timer.Deadline(); !got.Equal(want) || pending == want.IsZero() {
					t.Fatalf("Deadline = %v, %v; want %v", got, pending, want)
				}
			}
			wantDeadline(new(wheel.Timer), time.Time{})
			pass(time.Second)
			timer := w.AfterFunc(time.Minute+1, func() {})
			wantDeadline(timer, time.Now().Add(time.Minute+1))
			timer.Reset(time.Hour)
			wantDeadline(timer, time.Now().Add(time.Hour))
			beat := w.Every(time.Hour, func() {})
			pass(time.Hour)
			wantDeadline(timer, time.Time{})
			wantDeadline(beat, time.Now().Add(time.Hour))
			beat.Stop()
			wantDeadline(beat, time.Time{})
		}, wheel.Slack(slack))
	}
}

func TestDrainReturnsTheCallersTasksInOrder(t *testing.T) {
	for _, slack := range []time.Duration{0, 10 * ms} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			var ran []time.Duration
			start := func(d time.Duration) *wheel.Timer { return w.AfterFunc(d, func() { ran = append(ran, d) }) }
			want := []time.Duration{ms, time.Second, time.Minute, time.Hour, never}
			for _, i := range []int{3, 0, 4, 2} {
				start(want[i])
			}
			drained := start(time.Second)
			start(2 * ms).Stop()
			w.Every(ms, func() { t.Error("Every ran") })
			w.NewTicker(ms)
			wheel.NewMap[int, int](w, nil).Set(0, 0, ms)
			ctx, cancel := w.WithTimeout(context.Background(), time.Minute)
			defer cancel()

			tasks := w.Drain()
			wantAnswer(t, "Stop", drained.Stop(), false)
			wantLen(t, w, 0)
			pass(2 * time.Hour)
			for _, task := range tasks {
				task.Expire()
			}
			if !slices.Equal(ran, want) || len(tasks) != len(want) || len(w.Drain()) != 0 || ctx.Err() == nil {
				t.Errorf("%d tasks ran as %v, want %v; the context says %v", len(tasks), ran, want, ctx.Err())
			}
		}, wheel.Slack(slack))
	}
}
