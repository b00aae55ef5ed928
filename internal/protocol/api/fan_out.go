package api

import "sync/atomic"

// fanOut starts count calls, which may end on any goroutine, and calls done
// after the last has ended.
func fanOut(count int, start func(i int, ended func()), done func()) {
	var left atomic.Int64
	left.Store(int64(count) + 1)
	ended := func() {
		if left.Add(-1) == 0 {
			done()
		}
	}
	for i := range count {
		start(i, ended)
	}
	ended()
}

// distinct drops repeats, so that repeating an id cannot multiply the answer.
func distinct(ids []string) (firsts []string) {
	seen := map[string]bool{}
	for _, id := range ids {
		if !seen[id] {
			seen[id] = true
			firsts = append(firsts, id)
		}
	}
	return firsts
}
