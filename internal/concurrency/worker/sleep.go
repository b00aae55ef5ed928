package worker

import (
	"context"
	"time"
)

// Sleep waits for d, and reports false if ctx ends first. It uses a runtime timer, so it is for code
// that has no node's wheel to wait on.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
