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
// If parent can end, the timer moves to the runtime when Done is first called,
// as deriving a context does. The gain is for contexts that nobody waits on.
func (w *Wheel) WithTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	if parent == nil {
		panic("wheel: WithTimeout with a nil parent")
	}
	now := time.Now()
	deadline := now.Add(d)
	if inherited, ok := parent.Deadline(); ok && inherited.Before(deadline) {
		return context.WithCancel(parent)
	}
	elapsed := now.Sub(w.origin)
	if elapsed < 0 {
		panic(wrongBubble)
	}
	c := &timeoutContext{parent: parent, deadline: deadline}
	if d <= 0 {
		c.end(expired)
	} else if !w.startContext(c, plus(elapsed, d)) {
		c.useRuntimeTimer()
	}
	return c, func() { c.end(canceled) }
}

// startContext reports false if w is closed.
func (w *Wheel) startContext(c *timeoutContext, deadline time.Duration) bool {
	s := w.lockLocal()
	open := !s.closed
	if open {
		c.timer.shard, c.timer.node.value = unsafe.Pointer(s), (*contextTask)(c)
		s.schedule(&c.timer.node, deadline)
	}
	s.mu.Unlock()
	return open
}

// The states of a timeoutContext.
const (
	live uint32 = iota
	canceled
	expired
	parentEnded
	handedOver // the bridge's inner context has the timer, and ends by itself
)

// A timeoutContext does not register with its parent until someone asks for its
// Done channel. Until then nobody can be waiting, so asking the parent suffices.
type timeoutContext struct {
	timer    Timer
	parent   context.Context
	deadline time.Time

	mu           sync.Mutex // held to change what follows
	state        atomic.Uint32
	bridge       atomic.Pointer[bridge] // made by the first Done while live
	runtimeTimer *time.Timer            // stands in for timer once the wheel is closed
}

// contextTask keeps Expire out of the methods that users can reach.
type contextTask timeoutContext

func (t *contextTask) Expire() { (*timeoutContext)(t).end(expired) }

func (c *timeoutContext) useRuntimeTimer() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Load() == live {
		c.runtimeTimer = time.AfterFunc(time.Until(c.deadline), (*contextTask)(c).Expire)
	}
}

// end ends c for the given reason, unless c or its parent has ended already.
func (c *timeoutContext) end(reason uint32) {
	c.mu.Lock()
	switch state := c.state.Load(); {
	case state == live:
		if c.parent.Err() != nil {
			reason = parentEnded
		}
		c.stopTimers()
		c.state.Store(reason)
		if b := c.bridge.Load(); b != nil {
			b.endInner()
		}
	case state == handedOver && reason == canceled:
		c.bridge.Load().cancelInner()
	}
	c.mu.Unlock()
}

func (c *timeoutContext) stopTimers() {
	c.timer.Stop()
	if c.runtimeTimer != nil {
		c.runtimeTimer.Stop()
	}
}

func (c *timeoutContext) Deadline() (time.Time, bool) { return c.deadline, true }

func (c *timeoutContext) Done() <-chan struct{} {
	c.followParent()
	b := c.bridge.Load()
	if b == nil {
		if b = c.makeBridge(); b == nil {
			return closedChannel
		}
	}
	return b.inner.Done()
}

func (c *timeoutContext) Err() error {
	c.followParent()
	ended := c.state.Load() != live // first: once it is true, no bridge is made
	if b := c.bridge.Load(); b != nil {
		return b.inner.Err() // which agrees with Done
	}
	if !ended {
		return nil
	}
	return c.stateErr()
}

func (c *timeoutContext) Value(key any) any {
	if b := c.bridge.Load(); b != nil {
		return b.inner.Value(key)
	}
	return c.parentValue(key)
}

func (c *timeoutContext) String() string {
	name := fmt.Sprintf("%T", c.parent)
	if s, ok := c.parent.(fmt.Stringer); ok {
		name = s.String()
	}
	return fmt.Sprintf("%s.WithDeadline(%v [%v])", name, c.deadline, time.Until(c.deadline))
}

func (c *timeoutContext) followParent() {
	if c.state.Load() == live && c.parent.Err() != nil {
		c.end(parentEnded)
	}
}

func (c *timeoutContext) stateErr() error {
	switch c.state.Load() {
	case canceled:
		return context.Canceled
	case expired:
		return context.DeadlineExceeded
	case parentEnded:
		return c.parent.Err()
	}
	return nil
}

// parentValue looks key up in the parent. context.Cause works by such a lookup,
// and must not find the parent's cause if c ended first, for its own reason.
func (c *timeoutContext) parentValue(key any) any {
	if state := c.state.Load(); state == canceled || state == expired {
		return context.WithoutCancel(c.parent).Value(key)
	}
	return c.parent.Value(key)
}
