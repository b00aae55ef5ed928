package parked

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

type clientKey struct{}

// WithClient returns a context whose calls of Block are listed under clientID.
func WithClient(ctx context.Context, clientID string) context.Context {
	return context.WithValue(ctx, clientKey{}, clientID)
}

// Block is a purgatory's Wait, which From lists under the context's client id. It
// reports whether the wait was satisfied.
func Block[K comparable](ctx context.Context, p *purgatory.Purgatory[K], timeout time.Duration, ready func() bool, keys ...K) bool {
	b := &blocked{ready: ready, outcome: make(chan purgatory.Outcome, 1)}
	b.clientID, _ = ctx.Value(clientKey{}).(string)
	ticket := p.Watch(b, timeout, keys...)
	select {
	case outcome := <-b.outcome:
		return outcome == purgatory.Satisfied
	case <-ctx.Done():
		ticket.Cancel()
		return <-b.outcome == purgatory.Satisfied
	}
}

type blocked struct {
	clientID string
	ready    func() bool
	outcome  chan purgatory.Outcome
}

func (b *blocked) Ready() bool                        { return b.ready() }
func (b *blocked) Complete(outcome purgatory.Outcome) { b.outcome <- outcome }
