// Package keymap owns compaction's map from each key to its latest offset, which Kafka calls the
// offset map. It has no lock, clock or I/O, and imports none of Pawl's packages.
//
// A Map knows a key only by its 128-bit SipHash. Whoever does not know the secret cannot choose keys
// that collide, and the chance that any two of a billion keys do is below 1 in 10^20.
//
// A Map never runs out of room. It covers a range of hashes, and narrows that range when it is full.
// The caller then goes through the keys again for the next range.
package keymap

import (
	"encoding/binary"
	"math"

	"github.com/dchest/siphash"
)

// BytesPerKey is the most that a key takes, apart from the rounding of allocations.
const BytesPerKey = 24

// A Secret is the key of the hash. It must be random, and never leave the process.
type Secret [16]byte

// A hash has 128 bits. The top byte of high chooses a shard, and low chooses a place in that shard.
type hash struct{ high, low uint64 }

// A Map holds an offset for each of the keys in its range of hashes.
type Map struct {
	k0, k1        uint64 // the secret
	first, last   uint64 // the range of hash.high that is covered
	keys, maxKeys int
	// The shards grow one at a time, so that growing never takes a second copy of the whole map.
	shards [1 << shardBits]shard
}

// New returns an empty Map that covers every key, and grows up to maxBytes.
func New(secret Secret, maxBytes int) *Map {
	return &Map{
		k0: binary.LittleEndian.Uint64(secret[:8]), k1: binary.LittleEndian.Uint64(secret[8:]),
		last: math.MaxUint64, maxKeys: max(maxBytes/BytesPerKey, 1),
	}
}

// locate returns a nil shard for a key that the map does not cover.
func (m *Map) locate(key []byte) (*shard, hash) {
	high, low := siphash.Hash128(m.k0, m.k1, key)
	if high < m.first || high > m.last {
		return nil, hash{}
	}
	return &m.shards[high>>highBits], hash{high, low}
}

// Put records an offset from 0 to MaxOffset, if the map covers the key. It returns the offset that this replaces.
func (m *Map) Put(key []byte, offset int64) (previous int64, replaced bool) {
	s, h := m.locate(key)
	if s == nil {
		return 0, false
	}
	if previous, replaced = s.put(h, offset); !replaced {
		m.keys++
	}
	for m.keys > m.maxKeys && m.first < m.last {
		m.narrow()
	}
	return previous, replaced
}

// Has reports whether the map covers the key, and has an offset for it.
func (m *Map) Has(key []byte) bool {
	s, h := m.locate(key)
	if s == nil {
		return false
	}
	_, found := s.find(h)
	return found
}

// narrow leaves the last sixteenth of the range, and its keys, to a later range.
func (m *Map) narrow() {
	oldShard := m.last >> highBits
	m.last -= (m.last-m.first)/16 + 1
	lastShard := m.last >> highBits
	m.keys -= m.shards[lastShard].dropAfter(m.last)
	for i := lastShard + 1; i <= oldShard; i++ {
		m.keys -= m.shards[i].keys
		m.shards[i] = shard{}
	}
}

// NextRange empties the map, and has it cover the keys that it has not covered yet. It returns false if there are none.
func (m *Map) NextRange() bool {
	if m.last == math.MaxUint64 {
		return false
	}
	*m = Map{k0: m.k0, k1: m.k1, first: m.last + 1, last: math.MaxUint64, maxKeys: m.maxKeys}
	return true
}
