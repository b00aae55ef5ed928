package wheel

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// maxKeptBatch bounds the room that a Queue keeps after a crowded tick.
const maxKeptBatch = 4096

// A Queue is a timing wheel with no clock, lock or goroutine. Its times are
// durations since an origin of the caller's choice, and it starts at zero. The
// caller adds entries, waits until [Queue.Next], calls [Queue.Advance], and
// collects what is due with [Queue.Pop].
//
// Make one with [NewQueue]. It is not safe for concurrent use.
type Queue[T any] struct {
	core  core[*Entry[T]]
	due   list[*Entry[T]]
	len   int
	adds  uint64      // how many calls of Add there have been
	batch []*Entry[T] // room for Advance to sort a tick's entries in
}

// An Entry is a value that can wait in a [Queue]. The zero Entry is ready to
// use, and can be reused. It must not be copied while it is in a queue.
type Entry[T any] struct {
	Value T

	node  node[*Entry[T]]
	queue *Queue[T] // nil when in none
	order uint64    // the queue's adds when this entry was added
}

// Deadline returns the deadline that e was last added with.
func (e *Entry[T]) Deadline() time.Duration { return e.node.deadline }

// A Slot describes an occupied slot of a [Queue] or a [Wheel].
type Slot struct {
	Level int           // from 1
	Index int           // in the level's ring, from 0
	Due   time.Duration // when its entries come due, or move down
	Span  time.Duration // it covers Due up to Due+Span
	Len   int           // entries in it
}

// NewQueue returns an empty queue at time zero.
func NewQueue[T any](opts ...Option) *Queue[T] {
	q := new(Queue[T])
	q.core.init(newConfig(opts), false)
	q.due.reset()
	return q
}

// Now returns the time that q has advanced to.
func (q *Queue[T]) Now() time.Duration { return q.core.now }

// Len returns the number of entries added, and not yet removed or popped.
func (q *Queue[T]) Len() int { return q.len }

// Add makes e come due at the first tick at or after deadline, or at once if
// deadline is not after [Queue.Now]. A deadline of math.MaxInt64 never comes.
// If e is already in this queue or another, it moves.
func (q *Queue[T]) Add(e *Entry[T], deadline time.Duration) {
	if e.queue != nil {
		e.queue.Remove(e)
	}
	e.queue, e.node.value, e.node.deadline = q, e, deadline
	q.len++
	q.adds++
	e.order = q.adds
	if deadline <= q.core.now {
		q.due.push(&e.node)
	} else {
		q.core.place(&e.node)
	}
}

// Remove takes e out of q, even if it is due, and reports whether it was there.
func (q *Queue[T]) Remove(e *Entry[T]) bool {
	if e.queue != q {
		return false
	}
	e.node.unlink()
	e.queue = nil
	q.len--
	return true
}

// Next returns the time to advance to next: [Queue.Now] if an entry is due,
// or else when the first occupied slot falls due. If that is an upper slot, its
// entries may only move down. Next reports false if nothing will ever come due.
func (q *Queue[T]) Next() (time.Duration, bool) {
	if !q.due.empty() {
		return q.core.now, true
	}
	next := q.core.next()
	return next, next != never
}

// Advance moves q's time forward to now, visiting only the occupied slots on
// the way. An earlier time is ignored.
func (q *Queue[T]) Advance(now time.Duration) {
	now = min(now, never-1)
	for next := q.core.next(); next <= now; next = q.core.next() {
		q.core.advance(next)
		batch := q.batch[:0]
		for n := q.core.take(math.MaxInt); n != nil; n = q.core.take(math.MaxInt) {
			batch = append(batch, n.value)
		}
		// An entry that moved down is behind those that were added later, to a lower level.
		slices.SortFunc(batch, func(a, b *Entry[T]) int { return cmp.Compare(a.order, b.order) })
		for _, e := range batch {
			q.due.push(&e.node)
		}
		clear(batch)
		q.batch = batch
		if cap(batch) > maxKeptBatch {
			q.batch = nil
		}
	}
	q.core.advance(now)
}

// Pop removes and returns an entry that is due, or nil if none is. Entries
// come out in the order of the ticks at which they came due, and within a tick
// in the order in which they were last added. An entry that is added with a
// deadline that has passed comes due then, behind those that are due already.
func (q *Queue[T]) Pop() *Entry[T] {
	if q.due.empty() {
		return nil
	}
	e := q.due.head.next.value
	q.Remove(e)
	return e
}

// Occupied lists the slots that hold entries, by level and then by time. An
// entry that is due, or never will be, is in no slot. It visits every entry.
func (q *Queue[T]) Occupied() []Slot {
	var slots []Slot
	for depth, l := range q.core.levels {
		for offset := range l.ring {
			number := l.first + int64(offset)
			i := l.index(number)
			if count := l.ring[i].count(math.MaxInt); count > 0 {
				slots = append(slots, Slot{Level: depth + 1, Index: i, Due: l.due(number), Span: l.span, Len: count})
			}
		}
	}
	return slots
}
