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
	// freeBytes is what each use may hold without a loan, so small requests
	// never wait. The limit on connections bounds the sum.
	freeBytes = 16 << 10
	// While others wait for memory, a borrower that depends on its peer must move
	// strideBytes in each stallTimeout or lose its loan.
	strideBytes  = 256 << 10
	stallTimeout = time.Second
)

// A budget lends bytes of memory. When it runs out, it recalls the loans of
// slow clients, and has the others wait.
type budget struct {
	wheel      *wheel.Wheel
	limitBytes int

	mu        sync.Mutex
	usedBytes int
	loans     map[*loan]struct{}
	waiters   list.List // of *waiter, oldest first
	// overdrawn is the one loan that may pass the limit, so that borrowers that
	// all need more cannot wait for each other.
	overdrawn *loan
	patrol    wheel.Timer
}

// A loan is the memory that one frame, request or reply holds.
type loan struct {
	budget *budget
	// recall makes the borrower repay soon. It must not block.
	recall func()
	// stalledSince is when the borrower last made progress, while it depends on
	// its peer; nil while it depends on the server.
	stalledSince atomic.Pointer[time.Time]
	bytes        int // guarded by budget.mu
}

type waiter struct {
	loan    *loan
	bytes   int
	granted chan struct{}
}

func newBudget(w *wheel.Wheel, limitBytes int) *budget {
	return &budget{wheel: w, limitBytes: limitBytes, loans: map[*loan]struct{}{}}
}

func (b *budget) open(recall func()) *loan { return &loan{budget: b, recall: recall} }

// awaitPeer notes progress, and that more of it is up to the peer.
func (l *loan) awaitPeer() {
	if l != nil {
		l.stalledSince.Store(new(time.Now()))
	}
}

// awaitServer exempts the loan from recall.
func (l *loan) awaitServer() {
	if l != nil {
		l.stalledSince.Store(nil)
	}
}

// grow adds bytes to the loan, and waits for them until done is closed.
func (l *loan) grow(bytes int, done <-chan struct{}) error {
	l.awaitServer()
	b := l.budget
	b.mu.Lock()
	if b.lend(l, bytes) {
		b.mu.Unlock()
		return nil
	}
	w := &waiter{l, bytes, make(chan struct{})}
	place := b.waiters.PushBack(w)
	if b.waiters.Len() == 1 {
		b.wheel.Start(&b.patrol, 0, b)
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

func (b *budget) lend(l *loan, bytes int) bool {
	if b.usedBytes+bytes > b.limitBytes {
		if b.overdrawn != nil && b.overdrawn != l {
			return false
		}
		b.overdrawn = l
	}
	b.add(l, bytes)
	return true
}

func (b *budget) add(l *loan, bytes int) {
	b.loans[l] = struct{}{}
	b.usedBytes += bytes
	l.bytes += bytes
}

// seize records memory that is already in use, and makes room for it by
// recalling the loans that have been stalled longest.
func (l *loan) seize(bytes int) {
	b := l.budget
	b.mu.Lock()
	var recalled []*loan
	for b.usedBytes+bytes > b.limitBytes {
		var slowest *loan
		var since *time.Time
		for other := range b.loans {
			if t := other.stalledSince.Load(); t != nil && (since == nil || t.Before(*since)) {
				slowest, since = other, t
			}
		}
		if slowest == nil {
			break
		}
		b.writeOff(slowest)
		recalled = append(recalled, slowest)
	}
	b.add(l, bytes)
	b.mu.Unlock()
	recallAll(recalled)
}

func recallAll(loans []*loan) {
	for _, l := range loans {
		l.recall()
	}
}

func (b *budget) writeOff(l *loan) {
	delete(b.loans, l)
	b.usedBytes -= l.bytes
	l.bytes = 0
	if b.overdrawn == l {
		b.overdrawn = nil
	}
}

// repay returns the whole loan. It may be called again, and on nil.
func (l *loan) repay() {
	if l == nil {
		return
	}
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.writeOff(l)
	b.serveWaiters()
}

// resize replaces the estimate that was borrowed by what is really in use.
func (l *loan) resize(bytes int) {
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.add(l, bytes-l.bytes)
	if b.overdrawn == l && b.usedBytes <= b.limitBytes {
		b.overdrawn = nil
	}
	b.serveWaiters()
}

func (b *budget) serveWaiters() {
	// The oldest waiter gets the overdraft, so none starves. The room goes to the
	// newest, so a queue of slow clients does not delay the next quick one.
	if oldest := b.waiters.Front(); oldest != nil && b.overdrawn == nil {
		b.grant(oldest)
	}
	for place := b.waiters.Back(); place != nil; {
		previous := place.Prev()
		b.grant(place)
		place = previous
	}
}

func (b *budget) grant(place *list.Element) {
	if w := place.Value.(*waiter); b.lend(w.loan, w.bytes) {
		b.waiters.Remove(place)
		close(w.granted)
	}
}

// Expire recalls the stalled loans, again and again while anybody waits.
func (b *budget) Expire() {
	b.mu.Lock()
	var stalled []*loan
	if b.waiters.Len() > 0 {
		for l := range b.loans {
			if since := l.stalledSince.Load(); since != nil && time.Since(*since) >= stallTimeout {
				stalled = append(stalled, l)
			}
		}
		b.wheel.Start(&b.patrol, stallTimeout/10, b)
	}
	b.mu.Unlock()
	recallAll(stalled)
}
