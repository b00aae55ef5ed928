package worker_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

func TestAPoolKeepsToItsLimitAndFinishesWhatItAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, began := worker.NewPool(3), time.Now()
		for range 10 {
			pool.Submit(func() { time.Sleep(time.Second) })
		}
		pool.Close()
		if took := time.Since(began); took != 4*time.Second {
			t.Errorf("ten jobs of a second took %v on three workers", took)
		}
		if pool.Submit(func() { t.Error("a job ran after Close") }) {
			t.Error("a job was accepted after Close")
		}
	})
}

func TestWakesDuringARunShareOneMoreRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs atomic.Int32
		began := time.Now()
		c := worker.NewCoalescer(func() {
			runs.Add(1)
			time.Sleep(time.Second)
		})
		c.Wake()
		synctest.Wait()
		for range 5 {
			c.Wake()
		}
		c.Close()
		if took := time.Since(began); runs.Load() != 2 || took != 2*time.Second {
			t.Errorf("%d runs took %v, want two in turn", runs.Load(), took)
		}
		if c.Wake() {
			t.Error("a wake was accepted after Close")
		}
	})
}
