package purgatory

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	arenaCount = 16
	// A page of eight waiters is the largest that Go aligns with cache lines, since it
	// puts a header before larger objects.
	pageSlots = 8
	// keptSlots is how many free slots an arena keeps, however few it uses.
	keptSlots = 256

	cacheLineBytes = 64
)

// A waiter carries one operation from Watch to Complete, and then the next. All but
// its state changes only under its arena's lock.
type waiter struct {
	state atomic.Uint64
	arena *arena
	slot  uint32

	keys           uint32
	op             Operation     // nil while the slot is free
	group          *timeoutGroup // nil if it never expires
	since, timeout time.Duration
}

func (w *waiter) load() state { return state(w.state.Load()) }

type page [pageSlots]waiter

// An arena holds some of a purgatory's waiters, in numbered slots, and their timers.
// The wheel's locks are the only ones that are taken while mu is held.
type arena struct {
	core   *core
	number uint32
	pages  atomic.Pointer[[]atomic.Pointer[page]] // may be read without the lock
	_      [cacheLineBytes]byte

	mu            sync.Mutex
	free          []uint32 // slots
	vacant        []uint32 // places in pages that have none
	serial        uint64   // of the last operation
	waiting, peak int      // peak is since the last shrink
	staleLinks    int64    // of finished operations; the sweeper has yet to hear of them
	outcomes      [Canceled + 1]uint64
	recentGroups  [8]*timeoutGroup // by tick
	_             [cacheLineBytes]byte
}

// waiterAt returns nil if the slot's page has been given back.
func (a *arena) waiterAt(slot uint32) *waiter {
	if p := (*a.pages.Load())[slot/pageSlots].Load(); p != nil {
		return &p[slot%pageSlots]
	}
	return nil
}

// lockArena returns the arena of the present millisecond, or the next that is not locked.
// So operations that arrive together share a timer, and those that complete earlier ones
// seldom meet those that park new ones.
func (c *core) lockArena(now time.Duration) *arena {
	first := uint64(now / time.Millisecond)
	for i := range uint64(arenaCount) {
		if a := &c.arenas[(first+i)%arenaCount]; a.mu.TryLock() {
			return a
		}
	}
	a := &c.arenas[first%arenaCount]
	a.mu.Lock()
	return a
}

// park gives op a busy waiter, and starts its timeout, unless the purgatory is closed.
func (c *core) park(op Operation, timeout time.Duration, keys int) (_ Ticket, open bool) {
	step()
	now := c.wheel.Now()
	a := c.lockArena(now)
	defer a.mu.Unlock()
	if c.closed.Load() { // read under the lock, so that Close finds every waiter
		return Ticket{}, false
	}
	if len(a.free) == 0 {
		a.addPage()
	}
	w := a.waiterAt(pop(&a.free))
	w.op, w.keys, w.since, w.timeout = op, uint32(keys), now, timeout
	a.serial++
	w.state.Store(a.serial<<serialShift | uint64(busy))
	a.waiting++
	a.peak = max(a.peak, a.waiting)
	a.startTimeout(w)
	c.liveLinks.Add(int64(keys))
	return Ticket{w, a.serial}, true
}

// release frees the slot of a finished waiter, and returns its operation.
func (w *waiter) release(outcome Outcome) Operation {
	step()
	a := w.arena
	a.mu.Lock()
	op := w.op
	w.op = nil
	a.stopTimeout(w)
	a.free = append(a.free, w.slot)
	a.outcomes[outcome]++
	a.waiting--
	if len(a.free) > keptSlots && a.waiting <= a.peak/4 {
		a.shrink()
	}
	var stale int64
	a.staleLinks += int64(w.keys)
	if a.staleLinks >= reportedLinks || a.waiting == 0 {
		stale, a.staleLinks = a.staleLinks, 0
	}
	a.mu.Unlock()
	if stale > 0 {
		a.core.sweep(stale)
	}
	return op
}

func (a *arena) addPage() {
	if len(a.vacant) == 0 {
		var old []atomic.Pointer[page]
		if pages := a.pages.Load(); pages != nil {
			old = *pages
		}
		pages := make([]atomic.Pointer[page], 2*len(old)+1)
		for place := range pages {
			if place < len(old) {
				pages[place].Store(old[place].Load())
			} else {
				a.vacant = append(a.vacant, uint32(place))
			}
		}
		a.pages.Store(&pages)
	}
	p, place := new(page), pop(&a.vacant)
	for i := range p {
		p[i].arena, p[i].slot = a, place*pageSlots+uint32(i)
		p[i].state.Store(uint64(Canceled)) // so that no old link takes it for a live one
		a.free = append(a.free, p[i].slot)
	}
	(*a.pages.Load())[place].Store(p)
}

// shrink gives back the pages that have no waiter.
func (a *arena) shrink() {
	pages := *a.pages.Load()
	freeSlots := map[uint32]int{} // by place
	for _, slot := range a.free {
		place := slot / pageSlots
		freeSlots[place]++
		if freeSlots[place] == pageSlots {
			pages[place].Store(nil)
			a.vacant = append(a.vacant, place)
		}
	}
	a.free = trim(slices.DeleteFunc(a.free, func(slot uint32) bool { return a.waiterAt(slot) == nil }))
	a.peak = a.waiting
}

// eachWaiter calls f, under an arena's lock, for each operation that has no outcome.
func (c *core) eachWaiter(f func(Ticket)) {
	step()
	for i := range c.arenas {
		a := &c.arenas[i]
		a.mu.Lock()
		for slot, left := uint32(0), a.waiting; left > 0; slot++ {
			if w := a.waiterAt(slot); w != nil && w.op != nil {
				left--
				if s := w.load(); s.outcome() == 0 {
					f(Ticket{w, s.serial()})
				}
			}
		}
		a.mu.Unlock()
	}
}

func pop(stack *[]uint32) uint32 {
	last := (*stack)[len(*stack)-1]
	*stack = (*stack)[:len(*stack)-1]
	return last
}

// trim gives back the memory of a slice that has shrunk by much.
func trim[T any](items []T) []T {
	if cap(items) > 8*len(items)+16 {
		return append([]T(nil), items...)
	}
	return items
}
