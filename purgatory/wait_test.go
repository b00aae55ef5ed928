package purgatory_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

func TestWaitSaysWhyItEnded(t *testing.T) {
	type subject = *purgatory.Purgatory[string]
	for want, end := range map[error]func(subject, context.CancelFunc){
		nil:                   func(p subject, _ context.CancelFunc) { p.Notify("b") },
		purgatory.ErrExpired:  func(subject, context.CancelFunc) { pass(time.Second + tick) },
		context.Canceled:      func(_ subject, cancel context.CancelFunc) { cancel() },
		purgatory.ErrCanceled: func(p subject, _ context.CancelFunc) { p.CancelKey("a") },
		purgatory.ErrClosed:   func(p subject, _ context.CancelFunc) { p.Close() },
	} {
		bubble(t, func(t *testing.T, p subject, w *wheel.Wheel) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			var ready atomic.Bool
			result := make(chan error, 1)
			go func() { result <- p.Wait(ctx, time.Second, ready.Load, "a", "b") }()
			synctest.Wait()
			equal(t, "returned early", len(result), 0)
			ready.Store(true)
			end(p, cancel)
			equal(t, "error", <-result, want)
			wantEmpty(t, p, w)
		})
	}
}

func TestWaitTriesOnceEvenWhenItCannotWait(t *testing.T) {
	p, _ := open[string](t)
	yes, no := func() bool { return true }, func() bool { return false }
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	equal(t, "ready, context ended", p.Wait(ended, time.Hour, yes), nil)
	equal(t, "context ended", p.Wait(ended, time.Hour, no), context.Canceled)
	equal(t, "no time", p.Wait(t.Context(), 0, no), purgatory.ErrExpired)
	p.Close()
	equal(t, "ready, closed", p.Wait(t.Context(), time.Hour, yes), nil)
	equal(t, "closed", p.Wait(t.Context(), time.Hour, no), purgatory.ErrClosed)
}

func TestCanceledWaitOutlastsARunningReadyAndKeepsItsTrueAnswer(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], _ *wheel.Wheel) {
		ctx, cancel := context.WithCancel(t.Context())
		var stall atomic.Bool
		answer, result := make(chan bool), make(chan error, 1)
		go func() { result <- p.Wait(ctx, time.Hour, func() bool { return stall.Load() && <-answer }, "a") }()
		synctest.Wait()
		stall.Store(true)
		go p.Notify("a")
		synctest.Wait()
		cancel()
		synctest.Wait()
		equal(t, "returned during ready", len(result), 0)
		answer <- true
		equal(t, "error", <-result, nil)
	})
}

func TestAnExpiredWaitIsADeadlineExceeded(t *testing.T) {
	p, _ := open[string](t)
	err := p.Wait(t.Context(), 0, func() bool { return false })
	equal(t, "is ErrExpired", errors.Is(err, purgatory.ErrExpired), true)
	equal(t, "is DeadlineExceeded", errors.Is(err, context.DeadlineExceeded), true)
}

func TestAPanicInReadyReachesTheWaiterAndNotTheNotifier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := open[string](t)
		var broken atomic.Bool
		recovered := make(chan any, 1)
		go func() {
			defer func() { recovered <- recover() }()
			_ = p.Wait(t.Context(), time.Hour, func() bool {
				if broken.Load() {
					panic("broken")
				}
				return false
			}, "key")
		}()
		synctest.Wait()
		broken.Store(true)
		p.Notify("key")
		equal(t, "the waiter's panic", <-recovered, any("broken"))
		equal(t, "waiting", p.Stats().Waiting, 0)
	})
}
