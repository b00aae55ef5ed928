// Package turn is a lock that may be held across a wait, the disk or the network.
// Unlike at a sync.Mutex, a goroutine that waits for one counts as blocked under
// testing/synctest, so time still passes in a test. It imports nothing.
package turn

// A Turn is held by one goroutine at a time. It must be made by New.
type Turn chan struct{}

// New returns a turn that nobody holds.
func New() Turn { return make(Turn, 1) }

// Take waits for the turn.
func (t Turn) Take() { t <- struct{}{} }

// Leave passes the turn on.
func (t Turn) Leave() { <-t }

// TryTake takes the turn if nobody holds it.
func (t Turn) TryTake() bool {
	select {
	case t <- struct{}{}:
		return true
	default:
		return false
	}
}

// TakeUnless waits for the turn, and gives up once quit is closed.
func (t Turn) TakeUnless(quit <-chan struct{}) bool {
	select {
	case t <- struct{}{}:
		return true
	case <-quit:
		return false
	}
}
