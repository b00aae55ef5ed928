package purgatory

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

// Complete may call Watch or Notify, which call Complete, and so on. To keep
// such a chain from overflowing the stack, one call deep in it becomes a
// trampoline: completions far below it are queued, and it runs them in a loop
// once the stack has unwound to it.
//
// Walking the stack to find its depth and trampoline takes microseconds, so that
// is done only when the count of running completions, which a chain drives up
// one at a time, reaches a multiple of chainStep.
const (
	chainStep  = 64
	deepFrames = 256
)

var (
	trampolines     sync.Map // from its number to each running *trampoline
	trampolinesMade atomic.Uint64
)

type trampoline struct{ queue []completion }

type completion struct {
	op      Operation
	outcome Outcome
}

// complete counts op's final state, and calls Complete now or when the stack
// has unwound.
func (t *tally) complete(op Operation, s state) {
	t.count(s)
	o := s.outcome()
	running := t.running.Add(1)
	defer t.running.Add(-1)
	if running%chainStep == 0 && completeIfDeep(op, o) {
		return
	}
	op.Complete(o)
}

// completeIfDeep gives the completion to this goroutine's trampoline if the
// stack is deep, and reports whether it did.
func completeIfDeep(op Operation, o Outcome) bool {
	// A Wait starts no chain, and may be blocking the very stack that would
	// have to unwind.
	if _, blocks := op.(*blocked); blocks {
		return false
	}
	frames, number := readStack()
	if frames < deepFrames {
		return false
	}
	if found, nested := trampolines.Load(number); nested {
		t := found.(*trampoline)
		t.queue = append(t.queue, completion{op, o})
		return true
	}
	t := &trampoline{queue: []completion{{op, o}}}
	number = trampolinesMade.Add(1)
	trampolines.Store(number, t)
	defer trampolines.Delete(number)
	spell(number, t.run)
	return true
}

// run empties the queue, even if a Complete panics.
func (t *trampoline) run() {
	defer func() {
		if len(t.queue) > 0 {
			t.run()
		}
	}()
	for len(t.queue) > 0 {
		next := t.queue[0]
		t.queue[0] = completion{}
		t.queue = t.queue[1:]
		next.op.Complete(next.outcome)
	}
}

// spell writes n on the stack, as a call of zero or one for each binary digit,
// and then calls f. Go has no storage for each goroutine, and reading the
// goroutine's number from a stack trace costs several times as much as this.
//
//go:noinline
func spell(n uint64, f func()) {
	switch {
	case n == 0:
		f()
	case n&1 == 0:
		zero(n>>1, f)
	default:
		one(n>>1, f)
	}
}

//go:noinline
func zero(rest uint64, f func()) { spell(rest, f) }

//go:noinline
func one(rest uint64, f func()) { spell(rest, f) }

var zeroAddress, oneAddress = returnAddress(zero), returnAddress(one)

// returnAddress returns what runtime.Callers reports for a frame of digit.
func returnAddress(digit func(uint64, func())) uintptr {
	var address [1]uintptr
	digit(0, func() { runtime.Callers(3, address[:]) }) // past Callers, this function and spell
	return address[0]
}

// readStack returns the stack's depth, and the innermost number spelled on it or
// zero. During a panic, the frames of trampolines that have ended are still there.
func readStack() (frames int, number uint64) {
	addresses := make([]uintptr, 4*deepFrames)
	for {
		if frames = runtime.Callers(0, addresses); frames < len(addresses) {
			break
		}
		addresses = make([]uintptr, 4*frames)
	}
	// Every number begins with a one, and a frame of spell follows each digit.
	for i := slices.Index(addresses, oneAddress); 0 <= i && i < frames; i += 2 {
		switch addresses[i] {
		case zeroAddress:
			number <<= 1
		case oneAddress:
			number = number<<1 | 1
		default:
			return frames, number
		}
	}
	return frames, number
}
