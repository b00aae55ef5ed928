package purgatory

// A state is a waiter's outcome and flags, in one word so that every change is a
// compare-and-swap.
//
// The outcome is set once. A waiter is finished when it has an outcome and is not busy. The goroutine whose
// change finishes the waiter completes the operation.
type state uint32

const (
	outcomeBits state = 0b111

	busy      state = 1 << 3 // one goroutine is parking or checking it
	again     state = 1 << 4 // notified since the running Ready began
	fired     state = 1 << 5 // its timeout passed while it was busy
	lastCheck state = 1 << 6 // the running Ready began after the timeout
	linked    state = 1 << 7 // Watch has put it on all its keys
)

func (s state) outcome() Outcome { return Outcome(s & outcomeBits) }
func (s state) finished() bool   { return s.outcome() != 0 && s&busy == 0 }

// An event is something that happens to a waiter.
type event uint8

const (
	// Any goroutine may cause these events.
	notified event = iota
	timedOut
	forced
	canceled

	// These come from the goroutine that made the waiter busy, when Ready has ended.
	answeredTrue
	answeredFalse
	panicked
)

// after returns the state that follows an event. It holds all the rules.
func (s state) after(e event) state {
	if s.outcome() != 0 {
		if e >= answeredTrue {
			return s &^ busy // the outcome was decided during Ready, and stands
		}
		return s
	}
	switch e {
	case notified:
		if s&busy != 0 {
			return s | again
		}
		return s | busy
	case timedOut:
		if s&busy != 0 {
			return s | fired // a Ready that is about to answer true still wins
		}
		return s | state(Expired)
	case forced:
		return s | state(Forced)
	case canceled:
		return s | state(Canceled)
	case answeredTrue:
		return s&^busy | state(Satisfied)
	case answeredFalse:
		return s.afterFalse() | linked
	}
	return s&^busy | state(Canceled)
}

// afterFalse leaves the waiter busy if Ready must run again. Only one check may begin after the timeout, or a
// stream of notifications could postpone the expiry for ever.
func (s state) afterFalse() state {
	switch {
	case s&(again|fired) == 0:
		return s &^ busy
	case s&fired == 0:
		return s &^ again
	case s&(again|lastCheck) == again:
		return s&^again | lastCheck
	}
	return s&^busy | state(Expired)
}

// An interleaver lets a test run every order of the goroutines' steps, and plant bugs.
type interleaver struct {
	pause func()
	after func(state, event) state
}

// interleaving is nil except in interleaving_test.go.
var interleaving *interleaver

// step marks where the interleaving test may switch goroutines: before each change to a waiter's state, and
// each use of a key's list or a page.
func step() {
	if interleaving != nil {
		interleaving.pause()
	}
}
