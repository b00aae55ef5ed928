package worker

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachRunsEveryItemOnceWithinItsLimit(t *testing.T) {
	for limit, want := range map[int]time.Duration{1: 5 * time.Second, 2: 3 * time.Second, 9: time.Second} {
		synctest.Test(t, func(t *testing.T) {
			var sum atomic.Int64
			job := func(item int64) { time.Sleep(time.Second); sum.Add(item) }
			began := time.Now()
			Each(nil, limit, job)
			Each([]int64{1, 10, 100, 1000, 10000}, limit, job)
			if took := time.Since(began); sum.Load() != 11111 || took != want {
				t.Errorf("with a limit of %d the sum is %d after %v, want 11111 after %v", limit, sum.Load(), took, want)
			}
		})
	}
}
