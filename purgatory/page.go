package purgatory

import (
	"iter"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// pageSlots is the number of bits in page.live.
const pageSlots = 32

// A page holds operations that one processor parked one after another, each in a slot
// that is used only once. They share an allocation, a timer and a few cache lines.
//
// Only the directory's lock and the wheel's are taken while mu is held.
type page struct {
	core *core

	// mu guards every change except those to a waiter's state.
	mu         sync.Mutex
	id         atomic.Uint32 // in the directory, which lists the page while any slot is live
	live       atomic.Uint32 // a bit for each slot whose operation has not finished
	used       uint32        // how many slots have been used
	liveLinks  uint32        // links of the operations that have not finished
	staleLinks uint32        // links of finished operations, not yet reported to the sweeper

	timerAt time.Duration // no later than any waiting operation's deadline
	timer   wheel.Timer

	waiters         [pageSlots]waiter
	since, deadline [pageSlots]time.Duration
}

// A waiter is a parked operation.
type waiter struct {
	state atomic.Uint32
	keys  uint32
	op    Operation // nil once finished
}

// park puts op in a slot as a busy waiter, and starts its timeout.
func (c *core) park(op Operation, timeout time.Duration, keys int) (Ticket, link) {
	step()
	now := c.wheel.Now()
	deadline := now + min(timeout, never-now)
	p, _ := c.openPages.Get().(*page)
	if p == nil {
		p = &page{core: c}
	}

	p.mu.Lock()
	slot := p.used
	p.used++
	p.liveLinks += uint32(keys)
	w := &p.waiters[slot]
	w.op, w.keys, p.since[slot], p.deadline[slot] = op, uint32(keys), now, deadline
	w.state.Store(uint32(busy))
	if p.live.Load() == 0 {
		c.directory.add(p)
		p.timerAt = never
	}
	p.live.Or(1 << slot)
	if deadline < p.timerAt {
		p.setTimer(deadline)
	}
	p.mu.Unlock()

	if slot+1 < pageSlots {
		c.openPages.Put(p)
	}
	c.liveLinks.Add(int64(keys))
	return Ticket{p, slot}, link{p.id.Load(), slot}
}

// release empties the slot of a finished operation, and returns the operation.
func (p *page) release(slot uint32) Operation {
	step()
	p.mu.Lock()
	w := &p.waiters[slot]
	op := w.op
	w.op = nil
	p.live.And(^(1 << slot))
	if p.live.Load() == 0 {
		p.timer.Stop()
		p.core.directory.remove(p)
	}
	var stale uint32
	p.liveLinks -= w.keys
	p.staleLinks += w.keys
	// All processors share the sweeper, so report to it only once three quarters of the links are stale.
	if p.staleLinks/3 >= p.liveLinks {
		stale, p.staleLinks = p.staleLinks, 0
	}
	p.mu.Unlock()
	if stale > 0 {
		p.core.sweep(int64(stale))
	}
	return op
}

// waiting iterates over the operations that have no outcome.
func (p *page) waiting() iter.Seq[Ticket] {
	return func(yield func(Ticket) bool) {
		for live := p.live.Load(); live != 0; live &= live - 1 {
			t := Ticket{p, uint32(bits.TrailingZeros32(live))}
			if !t.Done() && !yield(t) {
				return
			}
		}
	}
}

func (p *page) setTimer(at time.Duration) {
	p.timerAt = at
	if at != never {
		p.core.wheel.StartAt(&p.timer, at, p)
	}
}
