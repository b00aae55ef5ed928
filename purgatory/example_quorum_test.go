package purgatory_test

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// replicas knows how much of a log each of three servers has stored.
type replicas struct{ stored [3]atomic.Int64 }

// write is a purgatory.Operation that waits for two of them to store it.
type write struct {
	replicas *replicas
	offset   int64
	result   chan<- string
}

func (w *write) Ready() bool {
	copies := 0
	for i := range w.replicas.stored {
		if w.replicas.stored[i].Load() >= w.offset {
			copies++
		}
	}
	return copies >= 2
}

func (w *write) Complete(o purgatory.Outcome) {
	w.result <- fmt.Sprintf("write %d: %v", w.offset, o)
}

// A write is answered once a majority has stored it, or when it times out. No
// goroutine waits for it meanwhile.
func Example_quorumWrite() {
	timers := wheel.New()
	defer timers.Close()
	writes := purgatory.New[string](timers)
	defer writes.Close()

	var orders replicas
	acknowledge := func(server int, offset int64) {
		orders.stored[server].Store(offset) // first the change,
		n := writes.Notify("orders")        // then the notification
		fmt.Printf("server %d stored %d, completing %d\n", server, offset, n)
	}

	results := make(chan string, 2)
	writes.Watch(&write{&orders, 1, results}, time.Minute, "orders")
	acknowledge(0, 1)
	acknowledge(2, 1)
	fmt.Println(<-results)

	writes.Watch(&write{&orders, 2, results}, 10*time.Millisecond, "orders")
	acknowledge(0, 2)
	fmt.Println(<-results)

	// Output:
	// server 0 stored 1, completing 0
	// server 2 stored 1, completing 1
	// write 1: satisfied
	// server 0 stored 2, completing 0
	// write 2: expired
}
