package worker

import (
	"sync"
	"sync/atomic"
)

// Each calls job for every item, at most limit at once, and waits for them all. The caller's
// goroutine takes part, so a single item needs no other.
func Each[T any](items []T, limit int, job func(T)) {
	var taken atomic.Int64
	work := func() {
		for i := taken.Add(1) - 1; i < int64(len(items)); i = taken.Add(1) - 1 {
			job(items[i])
		}
	}
	var others sync.WaitGroup
	for range min(limit, len(items)) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
}
