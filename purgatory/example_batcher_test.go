package purgatory_test

import (
	"fmt"
	"sync"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// A batch is the key that its own operation waits on.
type batch struct{ items []string }

// A batcher sends a batch when it has limit items, or when its first has lingered.
type batcher struct {
	waits  *purgatory.Purgatory[*batch]
	limit  int
	linger time.Duration
	send   func([]string)

	mu   sync.Mutex
	open *batch
}

func (b *batcher) add(item string) {
	b.mu.Lock()
	if b.open == nil {
		b.open = new(batch)
	}
	current := b.open
	current.items = append(current.items, item)
	first, full := len(current.items) == 1, len(current.items) == b.limit
	if full {
		b.open = nil // here, since more items may come before Complete runs
	}
	b.mu.Unlock()

	if first {
		b.waits.Watch(purgatory.Func(
			func() bool { return b.isFull(current) },
			func(purgatory.Outcome) { b.flush(current) },
		), b.linger, current)
	} else if full {
		b.waits.Notify(current)
	}
}

func (b *batcher) isFull(current *batch) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(current.items) == b.limit
}

func (b *batcher) flush(current *batch) {
	b.mu.Lock()
	if b.open == current {
		b.open = nil
	}
	b.mu.Unlock()
	b.send(current.items)
}

// No batch passes its limit, however many goroutines add to it, and each is sent
// exactly once: when it is full, when it has lingered, or at Close.
func Example_batcher() {
	timers := wheel.New()
	defer timers.Close()
	b := batcher{waits: purgatory.New[*batch](timers), limit: 3, linger: time.Minute}
	b.send = func(items []string) { fmt.Println(items) }
	defer b.waits.Close()

	for _, item := range []string{"a", "b", "c", "d", "e", "f", "g"} {
		b.add(item)
	}

	// Output:
	// [a b c]
	// [d e f]
	// [g]
}
