package wheel_test

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

func poll(c <-chan time.Time) (sent time.Time) {
	select {
	case sent = <-c:
	default:
	}
	return sent
}

func TestChannelsAnswerAsTheTimePackageDoes(t *testing.T) {
	for seed := range uint64(50) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			inBubble(t, func(t *testing.T, w *wheel.Wheel) { compareChannels(t, rand.New(rand.NewPCG(seed, 8)), w) })
		})
	}
}

func compareChannels(t *testing.T, r *rand.Rand, w *wheel.Wheel) {
	timer, stdTimer := w.NewTimer(3*ms), time.NewTimer(3*ms)
	ticker, stdTicker := w.NewTicker(2*ms), time.NewTicker(2*ms)
	compare := func(ours, std <-chan time.Time) {
		if got, want := poll(ours), poll(std); !got.Equal(want) {
			t.Fatalf("at %v received %v, want %v", w.Now(), got, want)
		}
	}
	for range 500 {
		switch d := time.Duration(r.IntN(8)) * ms; r.IntN(10) {
		case 0:
			wantAnswer(t, "Stop", timer.Stop(), stdTimer.Stop())
		case 1:
			wantAnswer(t, "Reset", timer.Reset(d), stdTimer.Reset(d))
		case 2:
			ticker.Stop()
			stdTicker.Stop()
		case 3:
			ticker.Reset(d + ms)
			stdTicker.Reset(d + ms)
		case 4, 5:
			pass(d)
		default:
			compare(timer.C, stdTimer.C)
			compare(ticker.C, stdTicker.C)
		}
	}
	timer.Stop()
	ticker.Stop()
	wantLen(t, w, 0)
}

// The wheel's Lateness function runs after a worker has taken a timer and before
// its task.
func TestNoStaleValueComesFromASendThatIsUnderWay(t *testing.T) {
	for name, interrupt := range map[string]func(*wheel.ChanTimer) bool{
		"Stop":  (*wheel.ChanTimer).Stop,
		"Reset": func(timer *wheel.ChanTimer) bool { return timer.Reset(time.Hour) },
	} {
		var timer *wheel.ChanTimer
		var answer bool
		justBefore := sync.OnceFunc(func() { answer = interrupt(timer) })
		inBubble(t, func(t *testing.T, w *wheel.Wheel) {
			timer = w.NewTimer(never)
			timer.Reset(time.Second)
			pass(time.Minute)
			if sent := poll(timer.C); !answer || !sent.IsZero() {
				t.Errorf("%s answered %v, and then came %v", name, answer, sent)
			}
		}, wheel.Lateness(func(time.Duration) { justBefore() }))
	}
}

func TestChannelsAreSilentAfterClose(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		timer, ticker := w.NewTimer(ms), w.NewTicker(ms)
		w.Close()
		wantAnswer(t, "Reset", timer.Reset(0), false)
		wantAnswer(t, "Stop", timer.Stop(), false)
		select {
		case <-timer.C:
		case <-ticker.C:
		case <-w.After(ms):
		case <-time.After(time.Hour):
			return
		}
		t.Error("a closed wheel sent a value")
	})
}

func TestTickerNamesASenselessPeriod(t *testing.T) {
	wantPanic(t, "Ticker must be positive, not 0s", func() { wheel.NewTicker(0) })
}

func TestNoValueIsEarlyWhileResetsRaceWithSends(t *testing.T) {
	w := racingWheel(t)
	race(4, func(r *rand.Rand) {
		timer := w.NewTimer(0)
		for range 300 {
			for range 20 {
				timer.Reset(micros(r, 3))
			}
			d, before := micros(r, 50), time.Now()
			if !timer.Reset(d) {
				t.Error("Reset answered false, though no value had been received")
			}
			if early := d - (<-timer.C).Sub(before); early > 0 {
				t.Errorf("a value came %v early", early)
			}
		}
	})
}
