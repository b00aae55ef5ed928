package purgatory

import (
	"sync"
	"sync/atomic"
)

const (
	shardBits  = 6
	shardCount = 1 << shardBits

	minPlaces = 8
	slabLinks = 32

	cacheLineBytes = 64
)

// A shard maps some of the keys to their links. It is not a Go map because
// Notify must be able to miss without the lock, a key is hashed only once, and
// the memory of dropped keys is given back.
//
// No other lock is taken while mu is held.
type shard[K comparable] struct {
	mu    sync.Mutex
	table atomic.Pointer[table[K]] // nil until first used
	keys  atomic.Int32
	taken int32  // places that hold a key or a tombstone
	slab  []link // room for the first links of new keys, so that those do not allocate
	_     [cacheLineBytes - 48]byte
}

// A table is open-addressed, with linear probing and a power of two places.
// A cell never moves within a table, and a replaced table is never written
// again, which is what lets mayHold read the tags without the lock.
type table[K comparable] struct {
	tags  []atomic.Uint32
	cells []cell[K]
}

type cell[K comparable] struct {
	key   K
	links []link // oldest first
}

func (t *table[K]) home(of tag) int { return int(of>>shardBits) & (len(t.tags) - 1) }
func (t *table[K]) next(i int) int  { return (i + 1) & (len(t.tags) - 1) }
func (t *table[K]) tag(i int) tag   { return tag(t.tags[i].Load()) }

// mayHold reports, without the lock, whether some key has this tag. It can miss only a key that was added
// after the call began. That is safe, because the Watch that added the key has yet to check its operation.
func (s *shard[K]) mayHold(want tag) bool {
	step()
	t := s.table.Load()
	if t == nil {
		return false
	}
	for i := t.home(want); t.tag(i) != noTag; i = t.next(i) {
		if t.tag(i) == want {
			return true
		}
	}
	return false
}

// find returns the key's cell, or nil. It is valid while the lock is held.
func (s *shard[K]) find(want tag, key K) *cell[K] {
	t := s.table.Load()
	if t == nil {
		return nil
	}
	for i := t.home(want); t.tag(i) != noTag; i = t.next(i) {
		if t.tag(i) == want && t.cells[i].key == key {
			return &t.cells[i]
		}
	}
	return nil
}

// add appends a link to a key's list, unless the list already ends with a link to the same operation.
func (s *shard[K]) add(of tag, key K, l link) {
	step()
	s.mu.Lock()
	c := s.find(of, key)
	if c == nil {
		c = s.insert(of, key)
	}
	if n := len(c.links); n == 0 || c.links[n-1].at(0) != l.at(0) {
		c.links = append(c.links, l)
	}
	s.mu.Unlock()
}

func (s *shard[K]) insert(of tag, key K) *cell[K] {
	t := s.table.Load()
	if t == nil || int(s.taken) >= len(t.tags)/8*5 {
		t = s.rebuild()
	}
	if len(s.slab) == 0 {
		s.slab = make([]link, slabLinks)
	}
	c, was := t.put(of, cell[K]{key, s.slab[:0:1]})
	s.slab = s.slab[1:]
	if was == noTag {
		s.taken++
	}
	s.keys.Add(1)
	return c
}

// put stores c in the first place without a key. It also returns that place's previous tag.
func (t *table[K]) put(of tag, c cell[K]) (_ *cell[K], was tag) {
	i := t.home(of)
	for t.tag(i) > tombstone {
		i = t.next(i)
	}
	t.cells[i] = c
	return &t.cells[i], tag(t.tags[i].Swap(uint32(of)))
}

// rebuild replaces the table by one with no tombstones, at most 3/8 full.
func (s *shard[K]) rebuild() *table[K] {
	s.taken = s.keys.Load()
	places := minPlaces
	for places/8*3 < int(s.taken) {
		places *= 2
	}
	old, t := s.table.Load(), &table[K]{make([]atomic.Uint32, places), make([]cell[K], places)}
	old.each(func(i int, c *cell[K]) { t.put(old.tag(i), *c) })
	s.table.Store(t)
	return t
}

// each calls f for each key and its place. t may be nil.
func (t *table[K]) each(f func(int, *cell[K])) {
	for i := 0; t != nil && i < len(t.cells); i++ {
		if t.tag(i) > tombstone {
			f(i, &t.cells[i])
		}
	}
}

// appendTickets appends the key's live operations to dst, and drops its stale links.
func (s *shard[K]) appendTickets(dst []Ticket, of tag, key K, in *core) []Ticket {
	step()
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.find(of, key); c != nil {
		c.links = in.keepLive(c.links, &dst)
	}
	return dst
}

// keepLive drops the stale links in place. If tickets is not nil, it appends the tickets of the live links.
func (c *core) keepLive(links []link, tickets *[]Ticket) []link {
	kept, pages := links[:0], *c.directory.places.Load()
	for _, l := range links {
		if t, live := pages.resolve(l); live {
			kept = append(kept, l)
			if tickets != nil {
				*tickets = append(*tickets, t)
			}
		}
	}
	return kept
}

// sweep drops the stale links, and the keys that have no live link.
func (s *shard[K]) sweep(in *core) {
	if s.keys.Load() == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.table.Load()
	t.each(func(i int, c *cell[K]) {
		c.links = trim(in.keepLive(c.links, nil))
		if len(c.links) == 0 {
			*c = cell[K]{}
			t.tags[i].Store(uint32(tombstone))
			s.keys.Add(-1)
		}
	})
	if len(t.tags) > 16*(int(s.keys.Load())+1) {
		s.rebuild()
	}
}

// trim gives back the memory of a list that has shrunk by much.
func trim(links []link) []link {
	if cap(links) > 8*len(links)+16 {
		return append([]link(nil), links...)
	}
	return links
}
