package wheel

import (
	"sync"
	"sync/atomic"
	"unsafe"
)

// A timer stays in its shard, so the usual start takes one lock and no search. The timer moves to the calling
// processor's shard when it is new to the wheel, or when its shard's lock is busy. So processors end up on
// different shards, even if one goroutine made all the timers.

// A hint picks a shard. It is one byte, which an interface holds without
// allocating.
type hint = uint8

const maxShards = 256

var (
	// hints holds a hint for each processor, as a sync.Pool is the only
	// per-processor storage there is. Losing one is harmless.
	hints     = sync.Pool{New: func() any { return hint(hintCount.Add(1)) }}
	hintCount atomic.Uint32
)

// local returns the calling processor's shard. Until two callers have contended for a lock, that is always
// the first shard, so a quiet wheel has one alarm and one set of rings.
func (w *Wheel) local() (*shard, hint) {
	if !w.spread.Load() {
		return &w.shards[0], 0
	}
	boxed := hints.Get()
	hints.Put(boxed)
	h := boxed.(hint)
	return &w.shards[int(h)&(len(w.shards)-1)], h
}

// lockLocal locks and returns the calling processor's shard.
func (w *Wheel) lockLocal() *shard {
	s, h := w.local()
	if !s.mu.TryLock() {
		s.mu.Lock()
		if !w.spread.Load() {
			w.spread.Store(true)
		} else if s.resident != h {
			hints.Get() // two processors share s: drop our hint, to get another
		}
	}
	s.resident = h
	return s
}

// adopt makes the caller's shard of w the owner of t, and returns it locked. It
// reports whether it took t out of another shard, where it was pending. A move
// holds both locks, so that no Stop finds a pending timer in neither shard.
//
// If Drain has closed only one of the two shards, t does not move, and its own shard is returned. Drain would
// otherwise miss t, or find it twice.
//
// If t is on another wheel and steal is false, adopt returns nil.
func (w *Wheel) adopt(t *Timer, steal bool) (to *shard, pending bool) {
	for {
		to = w.lockLocal()
		switch from := t.owner(); {
		case from == to:
			return to, false
		case from == nil:
			if atomic.CompareAndSwapPointer(&t.shard, nil, unsafe.Pointer(to)) {
				return to, false
			}
		case from.wheel != w && !steal:
			to.mu.Unlock()
			return nil, false
		default:
			to.alsoLock(from)
			if t.owner() == from {
				if from.wheel == w && from.closed != to.closed {
					to.mu.Unlock()
					return from, false
				}
				pending = from.remove(&t.node)
				atomic.StorePointer(&t.shard, unsafe.Pointer(to))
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
