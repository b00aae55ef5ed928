// Package purgatory parks operations until a condition holds or a timeout
// passes: long polls, quorum writes, batches that wait to fill.
//
// An operation waits on keys. Whoever changes something that it may be waiting
// for calls [Purgatory.Notify] with that thing's key, and the operation is
// checked again. A parked operation has no goroutine of its own, and neither
// has the purgatory: callbacks run in the call that caused them, or on a worker
// of the wheel for a timeout.
//
// The package promises that:
//   - Complete runs exactly once, and Ready never overlaps itself or Complete;
//   - no wake-up is lost: a Notify that follows a change causes a Ready that
//     begins after it, even during Watch or another check;
//   - no lock is held in a callback, and no call but Wait waits for a callback
//     that another call is running;
//   - a finished operation is never checked again, and nothing here refers to it
//     once Complete runs.
//
// A parked operation is a waiter, in a slot of a page. The waiters of a page share
// one timer. A waiter's keys hold links to it, which are plain numbers and are swept
// out later. state.go has the rules by which each ends exactly once.
//
// The package imports wheel and the standard library only.
package purgatory

import (
	"hash/maphash"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// An Operation is work that waits. Both methods may call any method of the
// purgatory or of a ticket.
//
// A panic in either reaches the caller, after the call has dealt with its other
// operations. An operation whose Ready panics is completed as Canceled.
type Operation interface {
	// Ready reports whether the operation can finish now. Once it has answered
	// true it is not called again. It runs while other goroutines change what
	// it reads, so that state needs a lock or an atomic.
	Ready() bool

	// Complete finishes the operation. It may start a chain of completions of
	// any length: when a chain is hundreds deep, the next Complete may run on
	// another goroutine, which the call that caused it waits for.
	Complete(Outcome)
}

// Func returns the Operation whose methods are these two functions.
func Func(ready func() bool, complete func(Outcome)) Operation {
	if ready == nil || complete == nil {
		panic("purgatory: Func called with a nil function")
	}
	return &funcs{ready, complete}
}

type funcs struct {
	ready    func() bool
	complete func(Outcome)
}

func (f *funcs) Ready() bool        { return f.ready() }
func (f *funcs) Complete(o Outcome) { f.complete(o) }

// An Outcome says why an operation was completed.
type Outcome uint8

// The outcomes. The zero Outcome is none of them.
const (
	Satisfied Outcome = iota + 1 // Ready answered true
	Expired                      // the timeout passed
	Forced                       // by Ticket.Force
	Canceled                     // by Ticket.Cancel, CancelKey or Close
)

// String returns the outcome's name in lower case.
func (o Outcome) String() string {
	if o < Satisfied || o > Canceled {
		return "Outcome(" + strconv.Itoa(int(o)) + ")"
	}
	return [...]string{"satisfied", "expired", "forced", "canceled"}[o-Satisfied]
}

// never is the timeout that needs no timer.
const never time.Duration = math.MaxInt64

// A Purgatory holds operations that wait on keys of type K. It is safe for
// concurrent use.
//
// Keys compare as a map's do: a NaN matches nothing, and an interface key that
// holds a slice, map or function panics, before the call has had any effect.
type Purgatory[K comparable] struct {
	shards [shardCount]shard[K]
	seed   maphash.Seed
	salt   uint64 // the seed for integer keys
	core
}

// core is the part of a Purgatory that does not depend on K, which is all that
// a Ticket can reach.
type core struct {
	wheel  *wheel.Wheel
	closed atomic.Bool
	// openPages has a *page with free slots for each processor. Losing one is harmless.
	openPages sync.Pool
	directory directory
	sweeper
	totals [Canceled + 1]atomic.Uint64 // by outcome
}

// New returns a purgatory that times its operations on w, which it may share
// with others. Close the purgatory first: once w is closed nothing expires,
// though operations can still be completed in every other way.
func New[K comparable](w *wheel.Wheel) *Purgatory[K] {
	if w == nil {
		panic("purgatory: New called with a nil wheel")
	}
	p := &Purgatory[K]{seed: maphash.MakeSeed(), salt: rand.Uint64()}
	p.wheel, p.sweepShard = w, func(i int) { p.shards[i].sweep(&p.core) }
	p.directory.places.Store(new(make(places, 2)))
	return p
}

// Watch completes op as Satisfied if it is ready. Otherwise it parks op until
// a Notify of one of the keys finds it ready, the timeout passes, or it is
// forced or canceled. Complete may run before Watch returns.
//
// An operation that is not ready is completed at once as Canceled if the
// purgatory is closed, and as Expired if the timeout is zero or less. A timeout
// of math.MaxInt64 never passes. There may be no keys, and a key given twice
// counts once. Watch neither keeps nor changes the slice.
func (p *Purgatory[K]) Watch(op Operation, timeout time.Duration, keys ...K) Ticket {
	if op == nil {
		panic("purgatory: Watch called with a nil operation")
	}
	// Hashing comes first, since it is what panics on a key that cannot be compared.
	tags := make([]tag, 0, 16)
	for _, key := range keys {
		tags = append(tags, p.tagOf(key))
	}
	if p.completeAtOnce(op, timeout) {
		return Ticket{}
	}
	ticket, link := p.park(op, timeout, max(len(keys), 1)) // an operation with no key must also advance the sweeper
	for i, key := range keys {
		if key == key { // a NaN can never be notified
			p.shardOf(tags[i]).add(tags[i], key, link.at(i))
		}
	}
	if p.closed.Load() { // Close may have listed the operations before op was parked
		ticket.Cancel()
	}
	ticket.check() // a Notify that came before the links were added has missed op
	return ticket
}

// completeAtOnce completes op if it need not or cannot be parked.
func (c *core) completeAtOnce(op Operation, timeout time.Duration) (completed bool) {
	outcome := Canceled // this is the outcome if Ready panics
	defer func() {
		if outcome != 0 {
			c.complete(op, outcome)
		}
	}()
	switch {
	case op.Ready():
		outcome = Satisfied
	case c.closed.Load():
	case timeout <= 0:
		outcome = Expired
	default:
		outcome = 0
	}
	return outcome != 0
}

// Notify checks the operations that wait on key, oldest first, and returns how
// many it completed. Call it after the change, holding no lock that Ready or
// Complete takes.
//
// An operation that is being checked already is marked to be checked again by
// the goroutine doing so, and is not counted. When nothing waits on key, Notify
// allocates nothing, and usually takes no lock.
func (p *Purgatory[K]) Notify(key K) int {
	tag := p.tagOf(key)
	if !p.shardOf(tag).mayHold(tag) {
		return 0
	}
	return p.visitKey(tag, key, Ticket.recheck)
}

// CancelKey cancels the operations that wait on key, whatever their other
// keys, and returns how many it completed.
func (p *Purgatory[K]) CancelKey(key K) int {
	return p.visitKey(p.tagOf(key), key, Ticket.Cancel)
}

// Close cancels every waiting operation, and makes later calls of Watch cancel
// theirs rather than park them. It does not close the wheel, or wait for
// callbacks on other goroutines. Closing again is harmless.
func (p *Purgatory[K]) Close() {
	p.closed.Store(true)
	step()
	var all []Ticket
	for page := range p.directory.all() {
		all = slices.AppendSeq(all, page.waiting())
	}
	visit(all, Ticket.Cancel)
}

// maxPooledTickets keeps steady traffic from holding on to the buffer of a burst.
const maxPooledTickets = 1 << 14

// snapshots holds buffers, as *[]Ticket.
var snapshots = sync.Pool{New: func() any { return new([]Ticket) }}

// visitKey calls f for each operation on key, and counts the true answers. It
// works on a copy of the list, so f runs without the lock, and an operation
// that f parks on the same key is left for the next call.
func (p *Purgatory[K]) visitKey(of tag, key K, f func(Ticket) bool) int {
	snapshot := snapshots.Get().(*[]Ticket)
	*snapshot = p.shardOf(of).appendTickets((*snapshot)[:0], of, key, &p.core)
	n := visit(*snapshot, f)
	if cap(*snapshot) <= maxPooledTickets {
		clear(*snapshot)
		snapshots.Put(snapshot)
	}
	return n
}

// prefetchedTogether is how many operations are prefetched at once. Operations that have waited are seldom in
// the CPU cache, and fetching this many takes hardly longer than fetching one.
const prefetchedTogether = 32

// visit calls f for each ticket and counts the true answers. If f panics, the
// rest are visited all the same, or they would miss their wake-up.
func visit(tickets []Ticket, f func(Ticket) bool) (n int) {
	defer func() {
		if len(tickets) > 0 {
			visit(tickets, f)
		}
	}()
	for visited := 0; len(tickets) > 0; visited++ {
		if visited%prefetchedTogether == 0 {
			for _, t := range tickets[:min(len(tickets), prefetchedTogether)] {
				prefetchOperation(&t.waiter().op)
			}
		}
		t := tickets[0]
		tickets = tickets[1:]
		if f(t) {
			n++
		}
	}
	return n
}
