package purgatory_test

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// stalled parks an operation on "a" and has another goroutine check it. That
// Ready is running on return, and answers what is sent on the channel. Later
// ones answer op.ready.
func stalled(p *purgatory.Purgatory[string]) (*probe, purgatory.Ticket, chan<- bool) {
	op, answer := new(probe), make(chan bool)
	ticket := p.Watch(op, time.Second, "a")
	op.checks.Store(0)
	op.onReady = func(call int) bool {
		if call == 1 {
			return <-answer
		}
		return op.ready.Load()
	}
	go p.Notify("a")
	synctest.Wait()
	return op, ticket, answer
}

func TestNotifyDuringAFailingCheckSatisfiesAtOnceWithoutBlocking(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], _ *wheel.Wheel) {
		op, _, answer := stalled(p)
		op.ready.Store(true)
		equal(t, "completed by the second notifier", p.Notify("a"), 0)
		answer <- false
		synctest.Wait()
		op.want(t, purgatory.Satisfied)
	})
}

func TestNotifyDuringEitherCheckOfWatchIsNotLost(t *testing.T) {
	p, w := open[string](t)
	for _, during := range []int{1, 2} {
		op := new(probe)
		op.onReady = func(call int) bool {
			if call == during {
				p.Notify("a")
			}
			return call > during
		}
		p.Watch(op, time.Hour, "a")
		op.want(t, purgatory.Satisfied)
	}
	wantEmpty(t, p, w)
}

func TestForceDuringReadyWinsButCompleteWaitsForReady(t *testing.T) {
	for _, ready := range []bool{false, true} {
		bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
			op, ticket, answer := stalled(p)
			equal(t, "listed during Ready", len(p.List()), 1)
			equal(t, "forced", ticket.Force(), true)
			equal(t, "canceled after that", ticket.Cancel(), false)
			equal(t, "done", ticket.Done(), true)
			p.Close()
			pass(time.Hour)
			op.want(t)
			answer <- ready
			synctest.Wait()
			op.want(t, purgatory.Forced)
			wantEmpty(t, p, w)
		})
	}
}

func TestExpiryDuringReadyYieldsToATrueAnswer(t *testing.T) {
	for name, c := range map[string]struct {
		answer, notified bool
		want             purgatory.Outcome
	}{
		"true":                {true, false, purgatory.Satisfied},
		"false":               {false, false, purgatory.Expired},
		"false, but notified": {false, true, purgatory.Satisfied},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
				op, _, answer := stalled(p)
				op.ready.Store(true)
				if c.notified {
					p.Notify("a")
				}
				pass(time.Hour)
				op.want(t)
				answer <- c.answer
				synctest.Wait()
				op.want(t, c.want)
				wantEmpty(t, p, w)
			})
		})
	}
}

func TestEndlessNotificationsDoNotHoldOffTheTimeout(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], _ *wheel.Wheel) {
		op := &probe{onReady: func(call int) bool {
			p.Notify("a")
			time.Sleep(300 * time.Millisecond)
			return call > 10
		}}
		p.Watch(op, time.Second, "a")
		op.want(t, purgatory.Expired)
	})
}

func TestReadyMayEndItsOwnOperation(t *testing.T) {
	type subject = *purgatory.Purgatory[string]
	for name, end := range map[string]func(subject, purgatory.Ticket){
		"Cancel":    func(_ subject, t purgatory.Ticket) { t.Cancel() },
		"CancelKey": func(p subject, _ purgatory.Ticket) { p.CancelKey("a") },
		"Close":     func(p subject, _ purgatory.Ticket) { p.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			p, w := open[string](t)
			op := new(probe)
			ticket := p.Watch(op, time.Hour, "a")
			op.onReady = func(int) bool {
				end(p, ticket)
				op.want(t)
				return true
			}
			equal(t, "completed by Notify", p.Notify("a"), 0)
			op.want(t, purgatory.Canceled)
			wantEmpty(t, p, w)
		})
	}
}

func TestCloseDuringEitherCheckOfWatchCancels(t *testing.T) {
	for _, during := range []int{1, 2} {
		p, w := open[string](t)
		op := &probe{onReady: func(call int) bool {
			if call == during {
				p.Close()
			}
			return false
		}}
		p.Watch(op, time.Hour, "a")
		op.want(t, purgatory.Canceled)
		wantEmpty(t, p, w)
	}
}

func TestCompletionsThatNotifyEachOthersKeysDoNotDeadlock(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
		var both sync.WaitGroup
		both.Add(2)
		var ops []*probe
		for key, other := range map[string]string{"a": "b", "b": "a"} {
			op := &probe{onComplete: func() {
				both.Done()
				both.Wait()
				p.Notify(other)
			}}
			p.Watch(op, time.Hour, key)
			op.ready.Store(true)
			ops = append(ops, op)
		}
		go p.Notify("a")
		go p.Notify("b")
		synctest.Wait()
		ops[0].want(t, purgatory.Satisfied)
		ops[1].want(t, purgatory.Satisfied)
		wantEmpty(t, p, w)
	})
}

func TestPanicInACallbackReachesTheCallerAndStrandsNobody(t *testing.T) {
	p, w := open[string](t)
	badReady, badComplete, good := new(probe), new(probe), new(probe)
	for _, op := range []*probe{badReady, badComplete, good} {
		p.Watch(op, time.Hour, "a")
		op.ready.Store(true)
	}
	badReady.onReady = func(int) bool { panic("boom") }
	badComplete.onComplete = func() { panic("boom") }
	equal[any](t, "panic", panicOf(func() { p.Notify("a") }), "boom")
	badReady.want(t, purgatory.Canceled)
	badComplete.want(t, purgatory.Satisfied)
	good.want(t, purgatory.Satisfied)
	wantEmpty(t, p, w)
}

func TestReadyThatPanicsOrExitsInWatchIsCanceled(t *testing.T) {
	p, w := open[string](t)
	for _, leave := range []func(){func() { panic("boom") }, runtime.Goexit} {
		for _, during := range []int{1, 2} {
			op := &probe{onReady: func(call int) bool {
				if call == during {
					leave()
				}
				return false
			}}
			var wg sync.WaitGroup
			wg.Go(func() { panicOf(func() { p.Watch(op, time.Hour, "a") }) })
			wg.Wait()
			op.want(t, purgatory.Canceled)
			wantEmpty(t, p, w)
		}
	}
}

func TestABlockedCompleteDelaysOthersOfItsTickByOneTickAtMost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := open[string](t)
		unblock := make(chan struct{})
		defer close(unblock)
		ops := make([]probe, 5)
		for i := range ops {
			ops[i].onComplete = func() { <-unblock }
			p.Watch(&ops[i], time.Second)
		}
		time.Sleep(time.Second + tick)
		synctest.Wait()
		for i := range ops {
			ops[i].want(t, purgatory.Expired)
		}
	})
}
