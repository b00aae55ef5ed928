package wheel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

const (
	briefSpins = 1 << 9  // outlasts a start or a stop
	longSpins  = 1 << 16 // outlasts a worker's batch of moves
)

// A lock is a mutex for very short holds. Nobody sleeps on held, so Unlock has
// nobody to wake and is a single store, where sync.Mutex needs a second atomic
// instruction; those are most of what a start or a stop costs.
//
// Only the first waiter in line polls held. The others sleep behind it.
type lock struct {
	held uint32
	line sync.Mutex
}

func (l *lock) TryLock() bool { return atomic.CompareAndSwapUint32(&l.held, 0, 1) }

func (l *lock) Lock() {
	if !atomic.CompareAndSwapUint32(&l.held, 0, 1) {
		l.wait()
	}
}

func (l *lock) wait() {
	if !l.poll(briefSpins) {
		l.waitInLine()
	}
}

// yield unlocks, and locks again behind those who are in line.
func (l *lock) yield() {
	l.Unlock()
	l.waitInLine()
}

func (l *lock) waitInLine() {
	l.line.Lock()
	for !l.poll(longSpins) {
		runtime.Gosched() // the holder may be waiting for this processor
	}
	l.line.Unlock()
}

func (l *lock) poll(spins int) bool {
	for range spins {
		if atomic.LoadUint32(&l.held) == 0 && l.TryLock() {
			return true
		}
	}
	return false
}
