package wheel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

const (
	briefSpins = 1 << 9  // outlasts a start or a stop
	longSpins  = 1 << 16 // outlasts a worker's batch of moves

	yieldsBeforeNaps = 32
)

// The values of lock.held.
const (
	free uint32 = iota
	taken
	reserved // free, but only for the first waiter in line
)

// A lock is a mutex for very short critical sections. No goroutine sleeps on held, so Unlock wakes nobody and
// is a single store, where sync.Mutex needs a second atomic instruction. Atomic instructions are most of what
// a start or a stop costs.
//
// Only the first waiter in line polls held, and the others sleep behind it. If the first waiter has to give
// up its processor, it reserves the lock. It might otherwise run only while a busy caller is preempted, most
// likely with the lock held.
type lock struct {
	held     uint32
	released uint32 // what Unlock stores in held: free or reserved
	line     sync.Mutex
}

func (l *lock) TryLock() bool { return atomic.CompareAndSwapUint32(&l.held, free, taken) }

func (l *lock) Lock() {
	if !atomic.CompareAndSwapUint32(&l.held, free, taken) {
		l.wait()
	}
}

func (l *lock) Unlock() {
	noteRelease(&l.held)
	storeRelease(&l.held, atomic.LoadUint32(&l.released))
}

func (l *lock) wait() {
	if !l.poll(briefSpins, free) {
		l.waitInLine()
	}
}

// yield unlocks, and locks again after the goroutines that are waiting in line.
func (l *lock) yield() {
	l.Unlock()
	l.waitInLine()
}

func (l *lock) waitInLine() {
	l.line.Lock()
	if !l.poll(longSpins, free) {
		atomic.StoreUint32(&l.released, reserved)
		for yields := 0; !l.poll(briefSpins, reserved); yields++ {
			runtime.Gosched() // the holder may be waiting for this processor
			if yields >= yieldsBeforeNaps {
				nap() // or the system has taken its thread off the CPU, for milliseconds
			}
		}
		atomic.StoreUint32(&l.released, free)
	}
	l.line.Unlock()
}

// poll tries to take the lock up to spins times. It succeeds if held is free or equal to also.
func (l *lock) poll(spins int, also uint32) bool {
	for range spins {
		held := atomic.LoadUint32(&l.held)
		if (held == free || held == also) && atomic.CompareAndSwapUint32(&l.held, held, taken) {
			return true
		}
	}
	return false
}
