package wheel_test

import (
	"runtime"
	"testing"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

func TestEveryDoesNotDrift(t *testing.T) {
	for _, slack := range []time.Duration{0, 10 * ms} {
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			r := newRecorder()
			w.Every(2500*time.Microsecond, r.Expire)
			pass(10 * ms)
			r.want(t, 3*ms, 5*ms, 8*ms, 10*ms)
			pass(time.Second - 10*ms)
			if times := r.take(); len(times) != 396 || times[395] != time.Second {
				t.Fatalf("ran at %v", times)
			}
		}, wheel.Slack(slack))
	}
}

func TestEveryRunsAtMostOnceATick(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		w.Every(1, r.Expire)
		pass(3 * ms)
		r.want(t, ms, 2*ms, 3*ms)
	})
}

func TestEverySkipsTheRunsThatWouldOverlap(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		timer := w.Every(10*ms, func() {
			r.Expire()
			time.Sleep(25 * ms)
		})
		pass(71 * ms)
		r.want(t, 10*ms, 40*ms, 70*ms)

		wantAnswer(t, "Reset during a run", timer.Reset(7*ms), true)
		pass(29 * ms)
		r.want(t, 99*ms)

		wantAnswer(t, "Stop during a run", timer.Stop(), true)
		pass(time.Second)
		r.want(t)
	})
}

func TestEveryStopsItselfAndRestartsWithANewPeriod(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		var timer *wheel.Timer
		timer = w.Every(never, func() {
			r.Expire()
			if time.Since(r.origin) == 20*ms && !timer.Stop() {
				t.Error("Stop answered false inside a run")
			}
		})
		timer.Reset(10 * ms)
		pass(100 * ms)
		r.want(t, 10*ms, 20*ms)
		wantLen(t, w, 0)

		wantAnswer(t, "Reset after Stop", timer.Reset(3*ms), false)
		pass(7 * ms)
		r.want(t, 103*ms, 106*ms)
		wantLen(t, w, 1)
	})
}

func TestEveryOutlivesGoexit(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		w.Every(ms, func() {
			r.Expire()
			runtime.Goexit()
		})
		pass(3 * ms)
		r.want(t, ms, 2*ms, 3*ms)
	})
}
