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
//     that is running on another goroutine;
//   - an operation leaves the wheel and all its keys before Complete runs, and
//     nothing here refers to it afterwards.
//
// The package imports wheel and the standard library only.
package purgatory

import (
	"hash/maphash"
	"math"
	"math/rand/v2"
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
	// any length: when a chain is dozens deep, the next Complete may be put off
	// until the stack has unwound. It still runs on the same goroutine, before
	// the outermost call returns.
	Complete(Outcome)
}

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
	wheel      *wheel.Wheel
	epoch      time.Time           // waiters keep their start as an offset from this
	drop       func(*waiter, link) // the Purgatory's dropLink
	closed     atomic.Bool
	locals     sync.Pool     // of *local
	localsMade atomic.Uint32 // to deal the tallies out in turn
	freeChunks sync.Pool     // of *chunk
	tallies    [tallyCount]tally
	listing    sync.Mutex // held while List reads a waiter
}

// New returns a purgatory that times its operations on w, which it may share
// with others. Close the purgatory first: once w is closed nothing expires,
// though operations can still be completed in every other way.
func New[K comparable](w *wheel.Wheel) *Purgatory[K] {
	if w == nil {
		panic("purgatory: New called with a nil wheel")
	}
	p := &Purgatory[K]{seed: maphash.MakeSeed(), salt: rand.Uint64()}
	p.wheel, p.epoch, p.drop = w, time.Now(), p.dropLink
	for i := range p.tallies {
		t := &p.tallies[i]
		t.core, t.index, t.home.tally = &p.core, tag(i), t
	}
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
	var few [fewKeys]tag
	tags := p.tagsOf(few[:0], keys)
	if p.completeAtOnce(op, timeout) {
		return Ticket{}
	}

	w := p.newWaiter(op, len(keys))
	w.since, w.timeout = time.Since(p.epoch), timeout
	if timeout != never {
		p.wheel.Start(&w.timer, timeout, w)
	}
	p.linkKeys(w, keys, tags)

	// A Close or a Notify that came before the links found nothing to act on.
	if p.closed.Load() {
		w.cancel()
	}
	if w.check() == 0 {
		w.home.tally.parked.Add(1)
	}
	return Ticket{w}
}

// completeAtOnce completes op if it need not or cannot be parked.
func (c *core) completeAtOnce(op Operation, timeout time.Duration) (completed bool) {
	outcome := Canceled // stands if Ready panics
	defer func() {
		if outcome != 0 {
			c.localTally().complete(op, state(outcome))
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
// takes no lock and allocates nothing.
func (p *Purgatory[K]) Notify(key K) int {
	tag := p.tagOf(key)
	if !p.shardOf(tag).mayHold(tag) {
		return 0
	}
	return p.visitKey(tag, key, (*waiter).recheck)
}

// CancelKey cancels the operations that wait on key, whatever their other
// keys, and returns how many it completed.
func (p *Purgatory[K]) CancelKey(key K) int {
	return p.visitKey(p.tagOf(key), key, (*waiter).cancel)
}

// Close cancels every waiting operation, and makes later calls of Watch cancel
// theirs rather than park them. It does not close the wheel, or wait for
// callbacks on other goroutines. Closing again is harmless.
func (p *Purgatory[K]) Close() {
	p.closed.Store(true)
	var all []*waiter
	for i := range p.shards {
		p.shards[i].eachCell(func(_ tag, c *cell[K]) { all = c.appendTo(all) })
	}
	visit(all, (*waiter).cancel)
}

// visit calls f for each waiter and counts the true answers. If f panics, the
// rest are visited all the same, or they would miss their wake-up.
func visit(waiters []*waiter, f func(*waiter) bool) (n int) {
	defer func() {
		if len(waiters) > 0 {
			visit(waiters, f)
		}
	}()
	for len(waiters) > 0 {
		w := waiters[0]
		waiters = waiters[1:]
		if f(w) {
			n++
		}
	}
	return n
}
