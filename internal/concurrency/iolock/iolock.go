// Package iolock has the lock that may be held across the disk, the network or a wait.
// Unlike at a sync.Mutex, a goroutine that waits for it counts as blocked under
// testing/synctest, so time still passes in a test. It imports nothing.
package iolock

// A Mutex is held by one goroutine at a time. It must be made by New.
type Mutex chan struct{}

// New returns a Mutex that nobody holds.
func New() Mutex { return make(Mutex, 1) }

// Lock waits for the lock.
func (m Mutex) Lock() { m <- struct{}{} }

// Unlock releases the lock. Any goroutine may call it.
func (m Mutex) Unlock() { <-m }

// TryLock takes the lock if nobody holds it.
func (m Mutex) TryLock() bool {
	select {
	case m <- struct{}{}:
		return true
	default:
		return false
	}
}

// LockUnless waits for the lock, and gives up once quit is closed.
func (m Mutex) LockUnless(quit <-chan struct{}) bool {
	select {
	case m <- struct{}{}:
		return true
	case <-quit:
		return false
	}
}
