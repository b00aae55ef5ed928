package purgatory

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// The errors of Wait.
var (
	// ErrExpired also matches context.DeadlineExceeded.
	ErrExpired  = fmt.Errorf("purgatory: the wait timed out: %w", context.DeadlineExceeded)
	ErrCanceled = errors.New("purgatory: a key of the wait was canceled")
	ErrClosed   = errors.New("purgatory: closed")
)

// Wait is the blocking form of Watch. It returns nil if and only if ready has
// answered true, so ready may take what it finds. Otherwise it returns
// ErrExpired, the context's error, ErrCanceled after CancelKey, or ErrClosed.
//
// Like Operation.Ready, ready is called at least once, and may be called on a
// notifier's goroutine. It is not running when Wait returns. If it panics, Wait
// panics with the same value, and the notifier goes on.
func (p *Purgatory[K]) Wait(ctx context.Context, timeout time.Duration, ready func() bool, keys ...K) error {
	if ready == nil {
		panic("purgatory: Wait called with a nil ready function")
	}
	if ctx == nil {
		panic("purgatory: Wait called with a nil context")
	}
	b := &blocked{ready: ready, done: make(chan struct{})}
	ticket := p.Watch(b, timeout, keys...)
	select {
	case <-b.done:
	case <-ctx.Done():
		ticket.Cancel()
		<-b.done
	}
	switch {
	case b.panicked != nil:
		panic(b.panicked)
	case b.satisfied:
		return nil
	case b.outcome == Expired:
		return ErrExpired
	case ctx.Err() != nil:
		return ctx.Err()
	case p.closed.Load():
		return ErrClosed
	default:
		return ErrCanceled
	}
}

// blocked is the operation of a call of Wait.
type blocked struct {
	ready     func() bool
	done      chan struct{}
	outcome   Outcome
	satisfied bool // ready answered true, even if a Cancel decided the outcome meanwhile
	panicked  any
}

func (b *blocked) Ready() (over bool) {
	defer func() {
		b.panicked = recover()
		over = over || b.panicked != nil
	}()
	b.satisfied = b.ready()
	return b.satisfied
}

func (b *blocked) Complete(o Outcome) {
	b.outcome = o
	close(b.done)
}
