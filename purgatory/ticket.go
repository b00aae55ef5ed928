package purgatory

import (
	"math/rand/v2"
	"runtime"
)

// A Ticket stands for one call of Watch. It may be copied, compared, and used
// from any goroutine for ever; it keeps the purgatory in memory, but not a finished
// operation.
// The zero Ticket is a finished one.
type Ticket struct {
	page *page
	slot uint32
}

func (t Ticket) waiter() *waiter { return &t.page.waiters[t.slot%pageSlots] }
func (t Ticket) state() state    { return state(t.waiter().state.Load()) }
func (t Ticket) live() bool      { return t.page != nil && t.page.live.Load()&(1<<t.slot) != 0 }

// Force completes the operation as Forced, without asking Ready. It reports
// whether this call decided the outcome.
//
// Complete runs before Force returns, unless Ready is running. Then Force does
// not wait: Complete follows on Ready's goroutine, whatever Ready answers.
func (t Ticket) Force() bool { return t.decide(forced) }

// Cancel is like Force, with the outcome Canceled.
func (t Ticket) Cancel() bool { return t.decide(canceled) }

// Done reports whether the outcome is decided. Complete may yet be running, or
// about to.
func (t Ticket) Done() bool { return t.page == nil || t.state().outcome() != 0 }

func (t Ticket) timeOut() bool { return t.decide(timedOut) }

func (t Ticket) decide(e event) bool {
	before, after := t.apply(e)
	return before != after
}

// apply applies an event to the waiter, and completes the operation if that finishes it. The two states are
// equal if the event changes nothing.
func (t Ticket) apply(e event) (before, after state) {
	step()
	for t.live() {
		before = t.state()
		after = before.after(e)
		if interleaving != nil {
			after = interleaving.after(before, e)
		}
		if after == before {
			break
		}
		if t.waiter().state.CompareAndSwap(uint32(before), uint32(after)) {
			if after.finished() {
				t.page.core.complete(t.page.release(t.slot), after.outcome())
			}
			return before, after
		}
	}
	return before, before
}

// recheck makes sure that a Ready begins from now on, and reports whether this
// call satisfied the operation.
func (t Ticket) recheck() bool {
	before, after := t.apply(notified)
	return before&busy != after&busy && t.check() == Satisfied
}

// check runs Ready for a waiter that the caller has made busy, until the waiter is no longer busy. It returns
// the outcome, or zero if the operation goes on waiting.
func (t Ticket) check() Outcome {
	for {
		if _, after := t.apply(t.ask()); after&busy == 0 {
			return after.outcome()
		}
	}
}

// ask runs Ready, unless the outcome is decided. If Ready panics or ends its goroutine, no other goroutine
// could finish the waiter, so ask does.
func (t Ticket) ask() (answer event) {
	answer = panicked
	defer func() {
		if answer == panicked {
			t.apply(panicked)
		}
	}()
	if !t.Done() && t.waiter().op.Ready() {
		return answeredTrue
	}
	return answeredFalse
}

// Complete may call Watch or Notify, which call Complete, and so on. So that no such chain overflows the
// stack, a random sample of completions checks the stack's depth, and moves to a new goroutine if it is deep.
const (
	completionsPerDepthCheck = 256
	deepFrames               = 1000
)

func (c *core) complete(op Operation, outcome Outcome) {
	c.totals[outcome].Add(1)
	var frame [1]uintptr
	if rand.Uint32()%completionsPerDepthCheck == 0 && runtime.Callers(deepFrames, frame[:]) > 0 {
		completeOnNewStack(op, outcome)
	} else {
		op.Complete(outcome)
	}
}

// completeOnNewStack runs Complete on a new goroutine and waits. It then ends as Complete did: it returns,
// panics or ends its goroutine.
func completeOnNewStack(op Operation, outcome Outcome) {
	returned, ended := false, make(chan any)
	go func() {
		defer func() { ended <- recover() }()
		op.Complete(outcome)
		returned = true
	}()
	if value := <-ended; value != nil {
		panic(value)
	} else if !returned {
		runtime.Goexit()
	}
}
