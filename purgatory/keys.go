package purgatory

import (
	"hash/maphash"
	"math/bits"
	"slices"
	"sync"
)

// A tag is a key's hash. Its low bits choose the shard, and the rest a place
// in the shard's table.
type tag uint32

const (
	noTag     tag = 0 // a free place in a table; a key to skip
	tombstone tag = 1 // a place in a table that was freed, and that probes go past

	// keyless marks the lists of operations that have no keys, which Close and
	// List must still find. The low bits spread them over the shards.
	keyless tag = 1 << shardBits
	keyed   tag = 1 << 31 // set in every real key's tag
)

// fewKeys is the most keys that Watch compares with each other, rather than
// making a set of them.
const fewKeys = 16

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

// tagsOf appends each key's tag to tags. Hashing comes first in Watch, since it
// is what panics on a key that cannot be compared.
func (p *Purgatory[K]) tagsOf(tags []tag, keys []K) []tag {
	tags = slices.Grow(tags, len(keys))
	for _, key := range keys {
		tags = append(tags, p.tagOf(key))
	}
	return tags
}

// dropRepeats sets to noTag the tag of each key that repeats an earlier one or
// that is not equal to itself, and so can never be notified.
func dropRepeats[K comparable](keys []K, tags []tag) {
	if len(keys) <= fewKeys {
		for i, key := range keys {
			if key != key || slices.Contains(keys[:i], key) {
				tags[i] = noTag
			}
		}
		return
	}
	seen := make(map[K]struct{}, len(keys))
	for i, key := range keys {
		before := len(seen)
		seen[key] = struct{}{}
		if len(seen) == before || key != key {
			tags[i] = noTag
		}
	}
}

// linkKeys adds a busy waiter to the list of each key.
func (p *Purgatory[K]) linkKeys(w *waiter, keys []K, tags []tag) {
	dropRepeats(keys, tags)
	n := 0
	for i, key := range keys {
		if tags[i] != noTag {
			w.setLink(n, p.addLink(w, tags[i], key))
			n++
		}
	}
	if n == 0 {
		var none K
		w.setLink(0, p.addLink(w, keyless|w.home.tally.index, none))
	}
}

// addLink appends w to the key's list.
func (p *Purgatory[K]) addLink(w *waiter, t tag, key K) link {
	l := link{id: uint32(t)}
	shard := p.shardOf(t)
	shard.mu.Lock()
	if c := shard.find(t, key); c != nil {
		l = c.push(w, t, &p.core)
	} else {
		shard.insert(t, cell[K]{key: key, list: list{first: w}})
	}
	shard.mu.Unlock()
	return l
}

// dropLink does the part of removing a link that needs the lock: it takes a
// first waiter or an emptied chunk out of its list, and drops an emptied key.
func (p *Purgatory[K]) dropLink(w *waiter, l link) {
	t := l.tag()
	shard := p.shardOf(t)
	shard.mu.Lock()
	switch {
	case l.chunk == nil:
		shard.update(t, func(in *list) bool { return in.dropFirst(w) })
	case l.chunk.next == nil:
		shard.update(t, func(in *list) bool { return in.dropLast(l.chunk) })
	default:
		l.chunk.detach()
	}
	shard.mu.Unlock()
	if l.chunk != nil {
		p.freeChunks.Put(l.chunk)
	}
}

// snapshots holds buffers, as *[]*waiter, for lists too long to copy to the stack.
var snapshots = sync.Pool{New: func() any { return new([]*waiter) }}

// visitKey calls f for each operation on key, and counts the true answers. It
// works on a copy of the list, so f runs without the lock, and an operation
// that f parks on the same key is left for the next call.
func (p *Purgatory[K]) visitKey(t tag, key K, f func(*waiter) bool) int {
	shard := p.shardOf(t)
	shard.mu.Lock()
	c := shard.find(t, key)
	if c == nil {
		shard.mu.Unlock()
		return 0
	}
	if c.last == nil || c.last.prev == nil {
		var short [1 + chunkSlots]*waiter
		waiters := c.appendTo(short[:0])
		shard.mu.Unlock()
		return visit(waiters, f)
	}
	long := snapshots.Get().(*[]*waiter)
	*long = c.appendTo((*long)[:0])
	shard.mu.Unlock()
	n := visit(*long, f)
	clear(*long)
	snapshots.Put(long)
	return n
}
