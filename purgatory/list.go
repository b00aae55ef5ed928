package purgatory

import (
	"math/bits"
	"sync/atomic"
)

// A list holds the operations that wait on one key, oldest first. Its shard's
// lock guards all but the emptying of a chunk's slots.
//
// It is a linked list of small arrays rather than of operations. Leaving it is
// then two atomic writes to one chunk, where unlinking would take the key's
// lock and write to two neighbours that have long gone cold.
type list struct {
	first *waiter // whoever made the list, so that a lone operation needs no chunk
	last  *chunk  // the newest chunk
}

// chunkSlots makes a chunk 256 bytes.
const chunkSlots = 28

// A chunk is filled from the front, and its slots are not refilled. Whoever
// clears its last live bit takes it out of the list; nothing is added to it
// meanwhile.
type chunk struct {
	live       atomic.Uint32 // a bit for each slot whose operation has yet to leave
	used       uint32
	tag        tag
	prev, next *chunk
	slots      [chunkSlots]atomic.Pointer[waiter]
}

// A link says where a waiter is in one key's list. The zero link is none.
type link struct {
	chunk *chunk // nil if the waiter is the list's first
	id    uint32 // the slot in chunk, or with no chunk the key's tag
}

// tag returns the key's tag, for as long as the waiter is in the list.
func (l link) tag() tag {
	if l.chunk == nil {
		return tag(l.id)
	}
	return l.chunk.tag
}

// remove takes w out of the list.
func (l link) remove(c *core, w *waiter) {
	if l.chunk != nil {
		l.chunk.slots[l.id].Store(nil)
		if l.chunk.live.Add(-(1 << l.id)) != 0 {
			return
		}
	}
	c.drop(w, l)
}

// push appends w to the list, whose key has the given tag.
func (l *list) push(w *waiter, of tag, from *core) link {
	c := l.last
	if c == nil || !c.claim() {
		c = from.newChunk()
		c.used, c.tag, c.prev = 0, of, l.last
		c.live.Store(1)
		if l.last != nil {
			l.last.next = c
		}
		l.last = c
	}
	slot := c.used
	c.used++
	c.slots[slot].Store(w)
	return link{c, slot}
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

// dropFirst clears first if it is w, and reports whether it was.
func (l *list) dropFirst(w *waiter) bool {
	if l.first != w {
		return false
	}
	l.first = nil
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

func (l *list) empty() bool { return l.first == nil && l.last == nil }

// appendTo appends the waiters to dst, oldest first.
func (l *list) appendTo(dst []*waiter) []*waiter {
	if l.first != nil {
		dst = append(dst, l.first)
	}
	c := l.last
	for c != nil && c.prev != nil {
		c = c.prev
	}
	for ; c != nil; c = c.next {
		for live := c.live.Load(); live != 0; live &= live - 1 {
			if w := c.slots[bits.TrailingZeros32(live)].Load(); w != nil {
				dst = append(dst, w)
			}
		}
	}
	return dst
}
