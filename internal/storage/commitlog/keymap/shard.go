package keymap

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

const (
	shardBits = 8
	highBits  = 64 - shardBits // of hash.high, which a slot must store
	highMask  = 1<<highBits - 1

	overflowSlots = 32 // are allocated at a time

	// MaxOffset is the greatest offset that fits a slot's five bytes, which hold the offset plus one.
	MaxOffset = 1<<40 - 2
)

// A slot has 8 bytes of hash.low, 7 of hash.high, and 5 for the offset. An empty slot is all zeros.
type slot [20]byte

func newSlot(h hash, offset int64) (s slot) {
	stored := uint64(offset + 1)
	binary.BigEndian.PutUint64(s[0:], h.low)
	binary.BigEndian.PutUint64(s[8:], h.high<<8|stored>>32)
	binary.BigEndian.PutUint32(s[16:], uint32(stored))
	return s
}

func (s *slot) low() uint64   { return binary.BigEndian.Uint64(s[0:]) }
func (s *slot) high() uint64  { return binary.BigEndian.Uint64(s[8:]) >> 8 }
func (s *slot) offset() int64 { return int64(binary.BigEndian.Uint64(s[12:])&(1<<40-1)) - 1 }
func (s *slot) empty() bool   { return s.offset() < 0 }

// A shard is a hash table with linear probing, whose slots are in the order of hash.low. That order
// keeps searches short in a table that is nearly full, and lets the table be resized in one sweep.
type shard struct {
	slots []slot
	homes int // a search starts in one of this many slots; the rest take what overflows
	keys  int
}

func (s *shard) home(low uint64) int {
	i, _ := bits.Mul64(low, uint64(s.homes))
	return int(i)
}

// find returns the index at which a hash is, or belongs.
func (s *shard) find(h hash) (i int, found bool) {
	for i = s.home(h.low); i < len(s.slots); i++ {
		at := &s.slots[i]
		if at.empty() || at.low() > h.low {
			break
		} else if at.low() == h.low && at.high() == h.high&highMask {
			return i, true
		}
	}
	return i, false
}

func (s *shard) put(h hash, offset int64) (previous int64, replaced bool) {
	i, found := s.find(h)
	if found {
		previous, s.slots[i] = s.slots[i].offset(), newSlot(h, offset)
		return previous, true
	}
	free := i
	for free < len(s.slots) && !s.slots[free].empty() {
		free++
	}
	if free == len(s.slots) {
		s.extend()
	}
	copy(s.slots[i+1:free+1], s.slots[i:free])
	s.slots[i] = newSlot(h, offset)
	s.keys++
	if s.keys > s.homes*15/16 {
		s.resize()
	}
	return 0, false
}

// extend adds an empty slot at the end. Plain append would allocate a quarter more.
func (s *shard) extend() {
	if len(s.slots) == cap(s.slots) {
		s.slots = append(make([]slot, 0, len(s.slots)+min(s.keys+1, overflowSlots)), s.slots...)
	}
	s.slots = append(s.slots, slot{})
}

// resize makes seven slots for every six keys, which is a little under BytesPerKey.
func (s *shard) resize() {
	old := s.slots
	s.homes = s.keys*7/6 + 4
	s.slots = make([]slot, s.homes, s.homes+min(s.keys, overflowSlots))
	next := 0
	for i := range old {
		if old[i].empty() {
			continue
		}
		next = max(next, s.home(old[i].low()))
		if next == len(s.slots) {
			s.extend()
		}
		s.slots[next] = old[i]
		next++
	}
}

// dropAfter removes the keys whose hash.high is greater than last, and counts them.
func (s *shard) dropAfter(last uint64) (dropped int) {
	s.slots = slices.DeleteFunc(s.slots, func(at slot) bool { return at.empty() || at.high() > last&highMask })
	dropped, s.keys = s.keys-len(s.slots), len(s.slots)
	s.resize()
	return dropped
}
