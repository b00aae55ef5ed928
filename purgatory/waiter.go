package purgatory

import (
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// state is a waiter's flags and outcome, in one word so that every transition
// is a compare-and-swap.
//
// The outcome is set once. Whoever sets it finishes the waiter, unless it is
// busy: then the goroutine that made it busy does, when Ready has returned.
type state uint32

const (
	outcomeBits state = 0b111

	busy   state = 1 << 3 // one goroutine is parking or checking it
	again  state = 1 << 4 // notified since the running Ready began
	fired  state = 1 << 5 // its timer has fired
	parked state = 1 << 6 // counted in Stats.Waiting
	listed state = 1 << 7 // List may be reading it
)

func (s state) outcome() Outcome { return Outcome(s & outcomeBits) }

// inlineLinks is how many keys a waiter has room for without allocating.
const inlineLinks = 3

// A waiter carries one operation from Watch to Complete, in two cache lines.
// It is never reused, so a ticket or a timer that comes late finds an outcome
// and does nothing. Once it is parked only state, op and home.more change.
type waiter struct {
	state  atomic.Uint32
	ids    [inlineLinks]uint32 // with chunks, the first links, without padding
	chunks [inlineLinks]*chunk
	op     Operation
	home   *home

	timer   wheel.Timer
	since   time.Duration // from core.epoch to parking
	timeout time.Duration
}

// A home leads from a waiter to its purgatory. Waiters share their tally's,
// but for those that need room for more links.
type home struct {
	tally *tally
	more  []link
}

func (w *waiter) load() state { return state(w.state.Load()) }

func (w *waiter) swap(from, to state) bool {
	return w.state.CompareAndSwap(uint32(from), uint32(to))
}

// link returns the link for the i-th key, or the zero link if there is none.
func (w *waiter) link(i int) link {
	if i < inlineLinks {
		return link{w.chunks[i], w.ids[i]}
	}
	if i -= inlineLinks; i < len(w.home.more) {
		return w.home.more[i]
	}
	return link{}
}

func (w *waiter) setLink(i int, l link) {
	if i < inlineLinks {
		w.chunks[i], w.ids[i] = l.chunk, l.id
	} else {
		w.home.more[i-inlineLinks] = l
	}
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
		before := w.load()
		if before&again != 0 {
			before = state(w.state.And(^uint32(again)))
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
		s := w.load()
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
	for ; s&(again|fired|outcomeBits) == 0; s = w.load() {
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
		s := w.load()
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
	s := w.load()
	for s.outcome() == 0 {
		w.swap(s, s|state(o))
		s = w.load()
	}
	w.finish(s)
	return s.outcome()
}

// finish takes a waiter in its final state s out of the wheel and its keys,
// and completes its operation.
func (w *waiter) finish(s state) {
	op, tally := w.op, w.home.tally
	c := tally.core
	if s&listed != 0 {
		c.listing.Lock() // a peek in progress ends, and later ones see the outcome
		w.op = nil
		c.listing.Unlock()
	} else {
		w.op = nil
	}

	// These loads only start the cache misses, so that they overlap. The atomic
	// writes below would take them one by one.
	for i, chunk := range &w.chunks {
		if chunk != nil {
			chunk.live.Load()
			chunk.slots[w.ids[i]].Load()
		}
	}
	if s&fired == 0 {
		w.timer.Stop()
	}
	for i := 0; w.link(i) != (link{}); i++ {
		w.link(i).remove(c, w)
	}
	if w.home.more != nil {
		w.home.more = nil
	}
	tally.complete(op, s)
}
