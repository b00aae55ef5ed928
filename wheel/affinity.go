package wheel

import (
	"sync"
	"sync/atomic"
)

// A timer stays in its shard, which makes the usual start one lock and no
// search. It goes to the caller's own shard when it is new to the wheel, and
// when its shard is found busy: so processors drift apart, even if one
// goroutine made all the timers.

// hints holds a shard number for each processor, as a sync.Pool is the only
// per-processor storage there is. Losing a hint is harmless.
var hints = sync.Pool{New: func() any { return &hintValues[uint8(hintCount.Add(1))] }}

var (
	hintCount atomic.Uint32
	// hintValues spares the pool from allocating.
	hintValues = func() (values [256]int) {
		for i := range values {
			values[i] = i
		}
		return values
	}()
)

// lockLocal locks and returns the calling processor's shard.
func (w *Wheel) lockLocal() *shard {
	hint := hints.Get().(*int)
	s := &w.shards[*hint&(len(w.shards)-1)]
	if !s.mu.TryLock() {
		hint = &hintValues[uint8(*hint+1)]
		s = &w.shards[*hint&(len(w.shards)-1)]
		s.mu.Lock()
	}
	hints.Put(hint)
	return s
}

// tryLock locks s if it is free and still owns t.
func (s *shard) tryLock(t *Timer) bool {
	if !s.mu.TryLock() {
		return false
	}
	if t.shard.Load() != s {
		s.mu.Unlock()
		return false
	}
	return true
}

// adopt makes a shard of w the owner of t, and returns it locked. It reports
// whether it took t out of another shard, where it was pending. A move holds
// both locks, so that no Stop finds a pending timer in neither shard.
func (w *Wheel) adopt(t *Timer) (to *shard, pending bool) {
	for {
		to = w.lockLocal()
		from := t.shard.Load()
		if from == to || from == nil && t.shard.CompareAndSwap(nil, to) {
			return to, false
		}
		if from != nil {
			to.alsoLock(from)
			if t.shard.Load() == from {
				pending = from.remove(&t.node)
				t.shard.Store(to)
				from.mu.Unlock()
				return to, pending
			}
			from.mu.Unlock()
		}
		to.mu.Unlock()
	}
}

// alsoLock locks other as well as s, which is locked, in the order of rank.
func (s *shard) alsoLock(other *shard) {
	if s.rank < other.rank {
		other.mu.Lock()
		return
	}
	s.mu.Unlock()
	other.mu.Lock()
	s.mu.Lock()
}
