package wheel

import "sync"

// A lock is a sync.Mutex that a worker can pass to a waiting caller between two
// batches. A bare Mutex lets the worker take it straight back, until the caller
// has waited for a millisecond.
type lock struct {
	sync.Mutex
	line sync.Mutex // held by the first of those who wait for Mutex
}

func (l *lock) Lock() {
	if !l.TryLock() {
		l.waitInLine()
	}
}

// yield unlocks, and locks again behind whoever is first in line.
func (l *lock) yield() {
	l.Unlock()
	l.waitInLine()
}

func (l *lock) waitInLine() {
	l.line.Lock()
	l.Mutex.Lock()
	l.line.Unlock()
}
