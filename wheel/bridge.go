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
// Cancelling inner directly would make the derived contexts' Err return Canceled, whatever the reason. So the
// bridge is inner's parent, and ends it the way a parent does: through the function given to its AfterFunc
// method, which passes on Err and Cause.
type bridge struct {
	owner       *timeoutContext
	inner       context.Context
	endInner    func()
	cancelInner context.CancelFunc // never called, since endInner does its work
}

// makeBridge returns c's bridge, or nil if c ended without one.
func (c *timeoutContext) makeBridge() *bridge {
	c.mu.Lock()
	defer c.mu.Unlock()
	if b := c.bridge.Load(); b != nil || c.state.Load() != live {
		return b
	}
	b := &bridge{owner: c}
	b.inner, b.cancelInner = context.WithCancel(b)
	c.bridge.Store(b)
	return b
}

func (b *bridge) AfterFunc(f func()) (stop func() bool) {
	b.endInner = f
	return func() bool { return false }
}

// Done need only return an open channel. Its one caller is inner, which then uses AfterFunc.
func (b *bridge) Done() <-chan struct{}       { return openChannel }
func (b *bridge) Deadline() (time.Time, bool) { return b.owner.Deadline() }
func (b *bridge) Err() error                  { return b.owner.stateErr() }
func (b *bridge) Value(key any) any           { return b.owner.parentValue(key) }
