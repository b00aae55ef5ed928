package wheel

import (
	"context"
	"time"
)

// defaultWheel costs a little memory and nothing else until it is used.
var defaultWheel = New()

// AfterFunc calls [Wheel.AfterFunc] on a default wheel.
func AfterFunc(d time.Duration, f func()) *Timer { return defaultWheel.AfterFunc(d, f) }

// Every calls [Wheel.Every] on a default wheel.
func Every(d time.Duration, f func()) *Timer { return defaultWheel.Every(d, f) }

// After calls [Wheel.After] on a default wheel.
func After(d time.Duration) <-chan time.Time { return defaultWheel.After(d) }

// NewTimer calls [Wheel.NewTimer] on a default wheel.
func NewTimer(d time.Duration) *ChanTimer { return defaultWheel.NewTimer(d) }

// NewTicker calls [Wheel.NewTicker] on a default wheel.
func NewTicker(d time.Duration) *Ticker { return defaultWheel.NewTicker(d) }

// WithTimeout calls [Wheel.WithTimeout] on a default wheel.
func WithTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return defaultWheel.WithTimeout(parent, d)
}

// WithTimeoutCause calls [Wheel.WithTimeoutCause] on a default wheel.
func WithTimeoutCause(parent context.Context, d time.Duration, cause error) (context.Context, context.CancelFunc) {
	return defaultWheel.WithTimeoutCause(parent, d, cause)
}

// WithDeadline calls [Wheel.WithDeadline] on a default wheel.
func WithDeadline(parent context.Context, deadline time.Time) (context.Context, context.CancelFunc) {
	return defaultWheel.WithDeadline(parent, deadline)
}

// WithDeadlineCause calls [Wheel.WithDeadlineCause] on a default wheel.
func WithDeadlineCause(parent context.Context, deadline time.Time, cause error) (context.Context, context.CancelFunc) {
	return defaultWheel.WithDeadlineCause(parent, deadline, cause)
}
