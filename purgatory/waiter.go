package purgatory

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// state is a waiter's generation (the high half), flags and outcome (the low
// three bits), in one word so that every transition is a compare-and-swap.
//
// The outcome is set once. Whoever sets it finishes the waiter, unless it is
// busy: then the goroutine that made it busy does, when Ready has returned.
type state uint64

const (
	outcomeBits state = 0b111

	busy   state = 1 << 3 // one goroutine is parking or checking it
	again  state = 1 << 4 // notified since the running Ready began
	fired  state = 1 << 5 // its timer has fired
	parked state = 1 << 6 // counted in Stats.Waiting
	listed state = 1 << 7 // List may be reading it

	generationShift = 32
)

func (s state) outcome() Outcome   { return Outcome(s & outcomeBits) }
func (s state) generation() uint32 { return uint32(s >> generationShift) }

// inlineLinks is how many keys a waiter has room for without allocating.
const inlineLinks = 3

// A waiter carries one operation from Watch to Complete, and is then reused
// under the next generation. Stale tickets and slots touch only its state.
type waiter struct {
	state   atomic.Uint64
	links   [inlineLinks]link
	more    *[]link // the links beyond the inline ones
	op      Operation
	tally   *tally // fixed for life; leads to the core
	timer   wheel.Timer
	since   time.Duration // from core.epoch to parking
	timeout time.Duration
	timed   bool
}

// newWaiter returns a busy waiter for op, and its ticket.
func (c *core) newWaiter(op Operation) (*waiter, Ticket) {
	w := c.waiters.get()
	if w.tally == nil {
		w.tally = &c.tallies[c.made.Add(1)%tallyCount]
	}
	generation := state(w.state.Load()).generation() + 1
	w.op = op
	w.state.Store(uint64(generation)<<generationShift | uint64(busy))
	return w, Ticket{w, generation}
}

func (w *waiter) swap(from, to state) bool {
	return w.state.CompareAndSwap(uint64(from), uint64(to))
}

// ready asks the operation of a busy waiter. If Ready panics or ends its
// goroutine, nobody else could finish the waiter, so that is done here.
func (w *waiter) ready() bool {
	returned := false
	defer func() {
		if !returned {
			w.finishAs(Canceled)
		}
	}()
	ready := w.op.Ready()
	returned = true
	return ready
}

// check runs Ready for a waiter that the caller has made busy, and again for as
// long as notifications arrive meanwhile. Then it either finishes the waiter
// and returns the outcome, or lets go of it and returns zero.
func (w *waiter) check() Outcome {
	for {
		before := state(w.state.Load())
		if before&again != 0 {
			before = state(w.state.And(^uint64(again)))
		}
		if before.outcome() != 0 {
			return w.finishAs(before.outcome())
		}
		if w.ready() {
			return w.finishAs(Satisfied)
		}
		// One check may begin after the timer, for notifications that came
		// before it. More would let a stream of them hold off the timeout.
		if before&fired != 0 {
			return w.finishAs(Expired)
		}
		s := state(w.state.Load())
		if s&(fired|again) == fired {
			return w.finishAs(Expired)
		}
		if w.release(s) {
			return 0
		}
	}
}

// release lets go of a busy waiter, unless something has happened to it that
// its holder must act on.
func (w *waiter) release(s state) bool {
	for ; s&(again|fired|outcomeBits) == 0; s = state(w.state.Load()) {
		if w.swap(s, s&^busy|parked) {
			return true
		}
	}
	return false
}

// Expire implements wheel.Task. A busy waiter is only marked, so that a Ready
// which is about to answer true still wins.
func (w *waiter) Expire() {
	for {
		s := state(w.state.Load())
		switch {
		case s.outcome() != 0:
			return
		case s&busy != 0:
			if w.swap(s, s|fired) {
				return
			}
		case w.swap(s, s|fired|state(Expired)):
			w.finish(s | fired | state(Expired))
			return
		}
	}
}

// finishAs finishes a waiter that the caller has made busy, with the outcome o
// unless it has one already. It returns the outcome.
func (w *waiter) finishAs(o Outcome) Outcome {
	s := state(w.state.Load())
	for s.outcome() == 0 {
		w.swap(s, s|state(o))
		s = state(w.state.Load())
	}
	w.finish(s)
	return s.outcome()
}

// finish takes a waiter in its final state s out of the wheel and its keys,
// and completes its operation.
func (w *waiter) finish(s state) {
	op, tally := w.op, w.tally
	c := tally.core

	// Expire cannot tell generations apart, so a waiter whose Expire is on its
	// way is not reused. Nor is one that has run out of generations.
	quiet := !w.timed || s&fired != 0 || w.timer.Stop()
	w.unlink(c)
	if s&listed != 0 {
		c.listing.Lock()
		w.op = nil
		c.listing.Unlock()
	}
	w.op, w.timed = nil, false
	if quiet && s.generation() != math.MaxUint32 {
		c.waiters.put(w)
	}

	tally.count(s)
	tally.complete(op, s.outcome())
}

func (w *waiter) unlink(c *core) {
	for i := range w.links {
		w.links[i].remove(c, w)
	}
	if w.more != nil {
		for i := range *w.more {
			(*w.more)[i].remove(c, w)
		}
		w.more = nil
	}
}
