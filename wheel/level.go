package wheel

import (
	"math/bits"
	"time"
)

// A level is a ring of slots. Slot number k covers the times from k*span up
// to (k+1)*span, and lives at index k % len(ring).
type level[V any] struct {
	end    time.Duration // the end of the level's window: it holds the times before this
	first  int64         // number of the slot that holds the current time
	cursor int           // index of that slot
	span   time.Duration // of one slot
	lead   time.Duration // how long before its start a slot falls due

	ring []list[V] // made on first use
	// used has a bit set for each occupied slot. Removing a node does not
	// clear the bit; earliest does, when it finds the slot empty.
	used []uint64

	size   int           // len(ring), once that is made
	reach  time.Duration // the span of the whole level, and so of one slot of the next
	fallen list[V]       // nodes of slot first+1, if it fell due early, that have yet to move down

	prefetchedTo int64 // number of the last slot that prefetch has walked
	prefetched   V     // where prefetch puts what it loads, or the compiler would drop the load
}

// insert puts n in the slot of time t, which the window must hold, and
// returns when that slot falls due.
func (l *level[V]) insert(n *node[V], t time.Duration) time.Duration {
	if l.ring == nil {
		l.makeRing()
	}
	number := l.slotOf(t)
	i := l.index(number)
	slot := &l.ring[i]
	if slot.empty() {
		l.used[i>>6] |= 1 << (i & 63)
	}
	slot.push(n)
	return l.due(number)
}

func (l *level[V]) makeRing() {
	l.ring = make([]list[V], l.size)
	for i := range l.ring {
		l.ring[i].reset()
	}
	l.used = make([]uint64, (l.size+63)/64)
}

// slotOf returns the number of the slot that covers t.
func (l *level[V]) slotOf(t time.Duration) int64 { return int64(t / l.span) }

func (l *level[V]) index(number int64) int {
	i := l.cursor + int(number-l.first)
	if i >= l.size {
		i -= l.size
	}
	return i
}

func (l *level[V]) number(index int) int64 {
	return l.first + int64((index-l.cursor+l.size)%l.size)
}

func (l *level[V]) due(number int64) time.Duration {
	return time.Duration(number)*l.span - l.lead
}

// earliest returns the number of the first occupied slot.
func (l *level[V]) earliest() (number int64, ok bool) {
	for {
		i := nextBit(l.used, l.cursor)
		if i < 0 {
			if i = nextBit(l.used, 0); i < 0 {
				return 0, false
			}
		}
		if !l.ring[i].empty() {
			return l.number(i), true
		}
		l.used[i>>6] &^= 1 << (i & 63)
	}
}

// collect empties the slots that are due at now. A slot goes into begun if its start has passed, and into
// l.fallen if it has only fallen due early.
func (l *level[V]) collect(now time.Duration, begun *list[V]) {
	current := l.slotOf(now)
	if current > l.first {
		begun.takeAll(&l.fallen)
	}
	for {
		number, ok := l.earliest()
		if !ok || l.due(number) > now {
			return
		}
		into := begun
		if number > current {
			into = &l.fallen
		}
		into.takeAll(&l.ring[l.index(number)])
	}
}

// moveWindow moves the level's window to now. Slots that are due must have been collected.
func (l *level[V]) moveWindow(now time.Duration, early bool) {
	l.first = l.slotOf(now)
	l.cursor = int(l.first % int64(l.size))
	if early {
		// Reach to the end of the upper slot that has fallen due early.
		l.end = plus(plus(now-now%l.reach, l.reach), l.reach)
	} else {
		l.end = plus(time.Duration(l.first)*l.span, l.reach)
	}
}

// nextBit returns the first set bit at or after from, or -1.
func nextBit(words []uint64, from int) int {
	mask := ^uint64(0) << (from & 63)
	for w := from >> 6; w < len(words); w++ {
		if word := words[w] & mask; word != 0 {
			return w<<6 + bits.TrailingZeros64(word)
		}
		mask = ^uint64(0)
	}
	return -1
}
