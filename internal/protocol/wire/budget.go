package wire

import (
	"container/list"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

const (
	// smallBytes is what a frame, request or reply may hold without a reservation, so small
	// requests never wait. The limit on connections bounds the sum.
	smallBytes = 16 << 10
	// While others wait for memory, a client must send or read progressBytes
	// in each stallTimeout, or its reservation is reclaimed.
	progressBytes = 256 << 10
	stallTimeout  = time.Second
)

// A budget limits the memory of one use. When it runs out, new reservations wait,
// and those of slow clients are reclaimed.
type budget struct {
	wheel      *wheel.Wheel
	limitBytes int

	mu           sync.Mutex
	usedBytes    int
	reservations map[*reservation]struct{}
	waiters      list.List // of *waiter, oldest first
	// overLimit is the one reservation that may exceed the limit, so that holders
	// that all need more cannot deadlock.
	overLimit  *reservation
	stallCheck wheel.Timer
}

// A reservation is the memory that one frame, request or reply holds.
type reservation struct {
	budget *budget
	// reclaim makes the holder release it soon. It must not block.
	reclaim func()
	// stalledSince is when the holder last made progress, while it waits for
	// the client. It is nil while the holder waits for the server.
	stalledSince atomic.Pointer[time.Time]
	bytes        int // guarded by budget.mu
}

type waiter struct {
	reservation *reservation
	bytes       int
	granted     chan struct{}
}

func newBudget(w *wheel.Wheel, limitBytes int) *budget {
	return &budget{wheel: w, limitBytes: limitBytes, reservations: map[*reservation]struct{}{}}
}

func (b *budget) open(reclaim func()) *reservation { return &reservation{budget: b, reclaim: reclaim} }

// awaitPeer notes progress, and that further progress depends on the client.
func (r *reservation) awaitPeer() {
	if r != nil {
		r.stalledSince.Store(new(time.Now()))
	}
}

// awaitServer keeps the reservation from being reclaimed.
func (r *reservation) awaitServer() {
	if r != nil {
		r.stalledSince.Store(nil)
	}
}

// grow adds bytes to the reservation, and waits for them until done is closed.
func (r *reservation) grow(bytes int, done <-chan struct{}) error {
	r.awaitServer()
	b := r.budget
	b.mu.Lock()
	if b.tryAdd(r, bytes) {
		b.mu.Unlock()
		return nil
	}
	w := &waiter{r, bytes, make(chan struct{})}
	place := b.waiters.PushBack(w)
	if b.waiters.Len() == 1 {
		b.wheel.Start(&b.stallCheck, 0, b)
	}
	b.mu.Unlock()

	select {
	case <-w.granted:
		return nil
	case <-done:
		b.mu.Lock()
		defer b.mu.Unlock()
		b.waiters.Remove(place)
		return net.ErrClosed
	}
}

func (b *budget) tryAdd(r *reservation, bytes int) bool {
	if b.usedBytes+bytes > b.limitBytes {
		if b.overLimit != nil && b.overLimit != r {
			return false
		}
		b.overLimit = r
	}
	b.add(r, bytes)
	return true
}

func (b *budget) add(r *reservation, bytes int) {
	b.reservations[r] = struct{}{}
	b.usedBytes += bytes
	r.bytes += bytes
}

// take records memory that is already in use, and makes room for it by
// reclaiming the reservations that have been stalled longest.
func (r *reservation) take(bytes int) {
	b := r.budget
	b.mu.Lock()
	var reclaimed []*reservation
	for b.usedBytes+bytes > b.limitBytes {
		var slowest *reservation
		var since *time.Time
		for other := range b.reservations {
			if t := other.stalledSince.Load(); t != nil && (since == nil || t.Before(*since)) {
				slowest, since = other, t
			}
		}
		if slowest == nil {
			break
		}
		b.remove(slowest)
		reclaimed = append(reclaimed, slowest)
	}
	b.add(r, bytes)
	b.mu.Unlock()
	reclaimAll(reclaimed)
}

func reclaimAll(reservations []*reservation) {
	for _, r := range reservations {
		r.reclaim()
	}
}

func (b *budget) remove(r *reservation) {
	delete(b.reservations, r)
	b.usedBytes -= r.bytes
	r.bytes = 0
	if b.overLimit == r {
		b.overLimit = nil
	}
}

// release gives back the whole reservation. It may be called again, and on nil.
func (r *reservation) release() {
	if r == nil {
		return
	}
	b := r.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.remove(r)
	b.serveWaiters()
}

// resize replaces the estimate that was reserved by what is really in use.
func (r *reservation) resize(bytes int) {
	b := r.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.add(r, bytes-r.bytes)
	if b.overLimit == r && b.usedBytes <= b.limitBytes {
		b.overLimit = nil
	}
	b.serveWaiters()
}

func (b *budget) serveWaiters() {
	// The oldest waiter may go over the limit, so none starves. Free memory goes to the
	// newest, so a queue of slow clients does not delay the next quick one.
	if oldest := b.waiters.Front(); oldest != nil && b.overLimit == nil {
		b.grant(oldest)
	}
	for place := b.waiters.Back(); place != nil; {
		previous := place.Prev()
		b.grant(place)
		place = previous
	}
}

func (b *budget) grant(place *list.Element) {
	if w := place.Value.(*waiter); b.tryAdd(w.reservation, w.bytes) {
		b.waiters.Remove(place)
		close(w.granted)
	}
}

// Expire reclaims the stalled reservations, and repeats for as long as any reservation waits.
func (b *budget) Expire() {
	b.mu.Lock()
	var stalled []*reservation
	if b.waiters.Len() > 0 {
		for r := range b.reservations {
			if since := r.stalledSince.Load(); since != nil && time.Since(*since) >= stallTimeout {
				stalled = append(stalled, r)
			}
		}
		b.wheel.Start(&b.stallCheck, stallTimeout/10, b)
	}
	b.mu.Unlock()
	reclaimAll(stalled)
}
