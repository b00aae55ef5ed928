package purgatory

import (
	"math/bits"
	"sync/atomic"
)

// A list holds the operations that wait on one key, oldest first. Its shard's
// lock guards all but the chunks' live bits.
//
// It is a linked list of small arrays rather than of operations. Leaving it is
// then one atomic instruction on one cache line, where unlinking would take the
// key's lock and write to two neighbours that have long gone cold.
type list struct {
	first slot   // whoever made the list, so that a lone operation needs no chunk
	last  *chunk // the newest chunk
}

// A slot is one operation's entry in a list.
type slot struct {
	waiter     *waiter
	generation uint32
	position   uint32 // of this key among the operation's keys
}

func (s slot) ticket() Ticket { return Ticket{s.waiter, s.generation} }

// chunkSlots makes a chunk fit in 256 bytes.
const chunkSlots = 14

// A chunk is filled from the front, and its slots are not reused. Whoever clears
// its last live bit takes it out of the list; nothing is added to it meanwhile.
type chunk struct {
	live       atomic.Uint32 // a bit for each slot whose operation still waits
	used       uint32
	prev, next *chunk
	slots      [chunkSlots]slot
}

// A link is a waiter's note of where its slot is. The zero link is unused.
type link struct {
	chunk *chunk // nil for the list's first slot
	bit   uint32
	tag   tag
}

// remove takes w's slot out of its list, and clears the link.
func (l *link) remove(c *core, w *waiter) {
	if l.tag == noTag {
		return
	}
	if l.chunk == nil || l.chunk.live.Add(-l.bit) == 0 {
		c.drop(w, *l)
	}
	*l = link{}
}

// push appends s, and returns its chunk and its live bit.
func (l *list) push(s slot, chunks *pool[chunk]) (*chunk, uint32) {
	c := l.last
	if c == nil || !c.claim() {
		c = chunks.get()
		c.used, c.prev = 0, l.last
		c.live.Store(1)
		if l.last != nil {
			l.last.next = c
		}
		l.last = c
	}
	bit := uint32(1) << c.used
	c.slots[c.used] = s
	c.used++
	return c, bit
}

// claim makes the next slot live, unless the chunk is full or has emptied.
func (c *chunk) claim() bool {
	for c.used < chunkSlots {
		live := c.live.Load()
		if live == 0 {
			break
		}
		if c.live.CompareAndSwap(live, live|1<<c.used) {
			return true
		}
	}
	return false
}

// dropFirst clears the first slot if it is w's, and reports whether it was.
func (l *list) dropFirst(w *waiter) bool {
	if l.first.waiter != w {
		return false
	}
	l.first = slot{}
	return true
}

// dropLast removes the last chunk if it is c, and reports whether it was.
func (l *list) dropLast(c *chunk) bool {
	if l.last != c {
		return false
	}
	l.last = c.prev
	c.detach()
	return true
}

func (c *chunk) detach() {
	if c.prev != nil {
		c.prev.next = c.next
	}
	if c.next != nil {
		c.next.prev = c.prev
	}
	c.prev, c.next = nil, nil
}

func (l *list) empty() bool { return l.first.waiter == nil && l.last == nil }

// appendTo appends the live slots to dst, oldest first.
func (l *list) appendTo(dst []slot) []slot {
	if l.first.waiter != nil {
		dst = append(dst, l.first)
	}
	c := l.last
	for c != nil && c.prev != nil {
		c = c.prev
	}
	for ; c != nil; c = c.next {
		for live := c.live.Load(); live != 0; live &= live - 1 {
			dst = append(dst, c.slots[bits.TrailingZeros32(live)])
		}
	}
	return dst
}
