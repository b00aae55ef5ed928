package wheel

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
)

// WithTimeout is like [context.WithTimeout], with its timer on w. Deadline, Err
// and [context.Cause] give the same answers, in derived contexts too, and
// deriving one starts no goroutine. The context ends on time even if w closes.
//
// If parent can end, the result is the context package's own, on a runtime
// timer. No other context can both end before its parent's cancel returns and
// pass DeadlineExceeded on to its children.
func (w *Wheel) WithTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return w.WithTimeoutCause(parent, d, nil)
}

// WithTimeoutCause is like [context.WithTimeoutCause]. See [Wheel.WithTimeout].
func (w *Wheel) WithTimeoutCause(parent context.Context, d time.Duration, cause error) (context.Context, context.CancelFunc) {
	now := time.Now()
	return w.newContext(parent, now, now.Add(d), cause)
}

// WithDeadline is like [context.WithDeadline]. See [Wheel.WithTimeout].
func (w *Wheel) WithDeadline(parent context.Context, deadline time.Time) (context.Context, context.CancelFunc) {
	return w.WithDeadlineCause(parent, deadline, nil)
}

// WithDeadlineCause is like [context.WithDeadlineCause]. See [Wheel.WithTimeout].
func (w *Wheel) WithDeadlineCause(parent context.Context, deadline time.Time, cause error) (context.Context, context.CancelFunc) {
	return w.newContext(parent, time.Now(), deadline, cause)
}

func (w *Wheel) newContext(parent context.Context, now, deadline time.Time, cause error) (context.Context, context.CancelFunc) {
	if parent == nil {
		panic("wheel: a context needs a parent that is not nil")
	}
	elapsed := now.Sub(w.origin)
	if elapsed < 0 {
		panic(wrongBubble)
	}
	if parent.Done() != nil {
		return context.WithDeadlineCause(parent, deadline, cause)
	}
	delay := deadline.Sub(now)
	if _, inherits := parent.Deadline(); inherits || delay <= 0 {
		return context.WithDeadlineCause(parent, deadline, cause)
	}

	c := &timeoutContext{parent: parent, deadline: deadline}
	if cause != nil {
		c.parent = &parentWithCause{parent, cause}
	}
	s := w.lockLocal()
	c.timer.shard, c.timer.node.value = unsafe.Pointer(s), (*contextTask)(c)
	s.schedule(&c.timer.node, plus(elapsed, delay))
	s.mu.Unlock()
	return c, func() { c.end(canceled) }
}

// The states of a timeoutContext.
const (
	live uint32 = iota
	canceled
	expired
)

// A timeoutContext has a parent that cannot end.
type timeoutContext struct {
	timer    Timer
	parent   context.Context
	deadline time.Time

	mu     sync.Mutex // held to change what follows
	state  atomic.Uint32
	bridge atomic.Pointer[bridge] // made by the first Done while live
}

// A parentWithCause carries the cause of its child's expiry, so that the many
// contexts without a cause need no room for one.
type parentWithCause struct {
	context.Context
	cause error
}

// contextTask keeps Expire out of the methods that users can reach.
type contextTask timeoutContext

func (t *contextTask) Expire() { (*timeoutContext)(t).end(expired) }

// end ends c for the given reason, unless it has ended already.
func (c *timeoutContext) end(reason uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Load() != live {
		return
	}
	c.timer.Stop()
	c.state.Store(reason)
	if b := c.bridge.Load(); b != nil {
		b.endInner()
	}
}

func (c *timeoutContext) Deadline() (time.Time, bool) { return c.deadline, true }

func (c *timeoutContext) Done() <-chan struct{} {
	b := c.bridge.Load()
	if b == nil {
		if b = c.makeBridge(); b == nil {
			return closedChannel
		}
	}
	return b.inner.Done()
}

func (c *timeoutContext) Err() error {
	err := c.stateErr() // first: once c has ended, no bridge is made
	if b := c.bridge.Load(); b != nil {
		return b.inner.Err() // which agrees with Done
	}
	return err
}

func (c *timeoutContext) Value(key any) any {
	if b := c.bridge.Load(); b != nil {
		return b.inner.Value(key)
	}
	return c.parentValue(key)
}

func (c *timeoutContext) String() string {
	parent := c.parent
	if p, ok := parent.(*parentWithCause); ok {
		parent = p.Context
	}
	name := fmt.Sprintf("%T", parent)
	if s, ok := parent.(fmt.Stringer); ok {
		name = s.String()
	}
	return fmt.Sprintf("%s.WithDeadline(%v [%v])", name, c.deadline, time.Until(c.deadline))
}

func (c *timeoutContext) stateErr() error {
	switch c.state.Load() {
	case canceled:
		return context.Canceled
	case expired:
		return context.DeadlineExceeded
	}
	return nil
}

// parentValue looks key up in the parent. context.Cause finds a cause by such a lookup, with a private key.
// So once c has ended, the lookup must find c's cause rather than the parent's.
func (c *timeoutContext) parentValue(key any) any {
	state := c.state.Load()
	if state == live {
		return c.parent.Value(key)
	}
	values := context.WithoutCancel(c.parent)
	if p, ok := c.parent.(*parentWithCause); ok && state == expired {
		ended, cancel := context.WithCancelCause(values)
		cancel(p.cause)
		return ended.Value(key)
	}
	return values.Value(key)
}
