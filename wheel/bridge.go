package wheel

import (
	"context"
	"time"
)

var (
	openChannel   = make(chan struct{})
	closedChannel = func() chan struct{} {
		c := make(chan struct{})
		close(c)
		return c
	}()
)

// A bridge gives a timeoutContext the Done channel of an inner context from the
// context package. That package knows its own channels, and so links derived
// contexts to inner without a goroutine, even through a context.WithValue.
//
// Cancelling inner directly would make their Err Canceled, whatever the reason.
// So the bridge is inner's parent, and ends it the way a parent does: through
// the function given to its AfterFunc method, which passes on Err and Cause.
//
// A context has one parent, though, and only a true child has ended by the time
// its parent's cancel returns. So if the owner's parent can end, inner is a plain
// context.WithDeadline of it, and takes over from the owner's timer.
type bridge struct {
	owner       *timeoutContext
	inner       context.Context
	endInner    func()             // nil if inner has taken over
	cancelInner context.CancelFunc // called only if it has
}

// makeBridge returns c's bridge, or nil if c ended without one.
func (c *timeoutContext) makeBridge() *bridge {
	c.mu.Lock()
	defer c.mu.Unlock()
	if b := c.bridge.Load(); b != nil || c.state.Load() != live {
		return b
	}
	b := &bridge{owner: c}
	if c.parent.Done() == nil {
		b.inner, b.cancelInner = context.WithCancel(b)
		c.bridge.Store(b)
		return b
	}
	c.stopTimers()
	b.inner, b.cancelInner = context.WithDeadline(c.parent, c.deadline)
	c.bridge.Store(b)
	c.state.Store(handedOver)
	return b
}

func (b *bridge) AfterFunc(f func()) (stop func() bool) {
	b.endInner = f
	return func() bool { return false }
}

// Done need only be open: inner, the one caller, goes on to use AfterFunc.
func (b *bridge) Done() <-chan struct{}       { return openChannel }
func (b *bridge) Deadline() (time.Time, bool) { return b.owner.Deadline() }
func (b *bridge) Err() error                  { return b.owner.stateErr() }
func (b *bridge) Value(key any) any           { return b.owner.parentValue(key) }
