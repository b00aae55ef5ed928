package purgatory

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
)

// A tag is a key's hash. Its low bits choose the shard, and the rest choose a position in the shard's table.
type tag uint32

const (
	noTag     tag = 0       // a free place in a table
	tombstone tag = 1       // a place whose key was deleted; a search continues past it
	keyed     tag = 1 << 31 // set in every key's tag
)

// tagOf hashes a key. The commonest types skip maphash.Comparable, which would
// be half the cost of a Notify that finds nothing.
func (p *Purgatory[K]) tagOf(key K) tag {
	var n uint64
	switch k := any(key).(type) {
	case int:
		n = uint64(k)
	case int64:
		n = uint64(k)
	case uint64:
		n = k
	case string:
		return tag(maphash.String(p.seed, k)) | keyed
	default:
		return tag(maphash.Comparable(p.seed, key)) | keyed
	}
	const golden = 0x9e3779b97f4a7c15 // 2⁶⁴ over the golden ratio
	hi, lo := bits.Mul64(n^p.salt, golden)
	hi, lo = bits.Mul64(hi^lo, golden)
	return tag(hi^lo) | keyed
}

func (p *Purgatory[K]) shardOf(t tag) *shard[K] { return &p.shards[t%shardCount] }

// A link names an operation in a key's list. It has no pointer, so the garbage collector need not scan the
// lists. It may outlast the operation, so that finishing an operation touches none of its keys.
type link struct {
	page uint32 // the page's id
	// slotAndPosition has the slot in its low bits. The rest is the key's position among
	// those that Watch was given.
	slotAndPosition uint32
}

func (l link) slot() uint32     { return l.slotAndPosition % pageSlots }
func (l link) position() uint32 { return l.slotAndPosition / pageSlots }

func (l link) at(position int) link { return link{l.page, uint32(position)*pageSlots + l.slot()} }

// resolve returns the link's operation, unless that has finished.
func (ps places) resolve(l link) (_ Ticket, live bool) {
	p := ps.of(l.page).Load()
	if p == nil {
		return Ticket{}, false
	}
	return Ticket{p, l.slot()}, p.live.Load()&(1<<l.slot()) != 0 && p.id.Load() == l.page
}

// A sweeper goes round the shards, and drops stale links and the keys that have no live link. With n links
// live, it makes one round while 2n go stale. So each link costs a constant amount, and no link is left when
// the last operation has finished.
type sweeper struct {
	sweepShard func(int)
	_          [cacheLineBytes]byte
	liveLinks  atomic.Int64
	progress   atomic.Uint64 // in millionths of a shard
	_          [cacheLineBytes]byte
}

// sweep is called when that many links have gone stale, and does the corresponding share of a round.
func (s *sweeper) sweep(stale int64) {
	const perShard = 1 << 20
	live := s.liveLinks.Add(-stale)
	share := uint64(shardCount * perShard * stale / max(2*live, stale))
	from := s.progress.Add(share) - share
	for i := range (from%perShard + share) / perShard {
		s.sweepShard(int((from/perShard + i) % shardCount))
	}
}
