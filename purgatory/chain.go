package purgatory

import (
	"bytes"
	"runtime"
	"sync"
)

// Complete may call Watch or Notify, which call Complete, and so on. To keep
// such a chain from overflowing the stack, one call deep in it becomes a
// trampoline: completions far below it are queued, and it runs them in a loop
// once the stack has unwound to it.
//
// Learning a goroutine's depth and identity takes microseconds, so that is done
// only when the count of running completions, which a chain drives up one at a
// time, reaches a multiple of chainStep.
const (
	chainStep  = 64
	deepFrames = 256
)

// trampolines maps a goroutine's number to its *trampoline, while it has one.
var trampolines sync.Map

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
	var frame [1]uintptr
	if runtime.Callers(deepFrames, frame[:]) == 0 {
		return false
	}
	id := goroutineNumber()
	found, nested := trampolines.LoadOrStore(id, new(trampoline))
	t := found.(*trampoline)
	t.queue = append(t.queue, completion{op, o})
	if !nested {
		defer trampolines.Delete(id)
		t.run()
	}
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

// goroutineNumber reads the 7 in a stack trace's "goroutine 7 [running]:". Go
// has no other way to tell a nested call from a concurrent one.
func goroutineNumber() string {
	var header [64]byte
	return string(bytes.Fields(header[:runtime.Stack(header[:], false)])[1])
}
