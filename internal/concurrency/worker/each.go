package worker

import "golang.org/x/sync/errgroup"

// Each calls job for every item, at most limit at once, and waits for them all. The caller's
// goroutine takes the first item, so a single item needs no other. The limit is at least 2.
func Each[T any](items []T, limit int, job func(T)) {
	if len(items) == 0 {
		return
	}
	var group errgroup.Group
	group.SetLimit(limit - 1)
	for _, item := range items[1:] {
		group.Go(func() error { job(item); return nil })
	}
	job(items[0])
	_ = group.Wait() // no job returns an error
}
