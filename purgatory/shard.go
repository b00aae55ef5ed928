package purgatory

import (
	"sync"
	"sync/atomic"
)

const (
	shardBits  = 6
	shardCount = 1 << shardBits

	minPlaces = 8
	// keptPlaces is the size below which a table does not shrink, so that an
	// operation on thousands of keys can come and go without rebuilding any.
	keptPlaces = 512

	cacheLineBytes = 64
)

// A shard maps some of the keys to their lists. It is not a Go map because
// Notify must be able to miss without the lock, a key is hashed only once, and
// the memory of dropped keys is given back.
//
// No other lock of this package or the wheel is taken while mu is held.
type shard[K comparable] struct {
	mu    sync.Mutex
	table atomic.Pointer[table[K]] // nil until first used
	cells int32                    // places that hold a cell
	taken int32                    // places that hold a cell or a tombstone
	keys  int32                    // cells of real keys
	_     [cacheLineBytes - 28]byte
}

// A table is open-addressed, with linear probing and a power of two places.
// A cell never moves within a table, and a replaced table is never written
// again, which is what lets mayHold read the tags without the lock.
type table[K comparable] struct {
	tags  []atomic.Uint32
	cells []cell[K]
}

type cell[K comparable] struct {
	key K
	list
}

func (t *table[K]) home(of tag) int { return int(of>>shardBits) & (len(t.tags) - 1) }
func (t *table[K]) next(i int) int  { return (i + 1) & (len(t.tags) - 1) }
func (t *table[K]) prev(i int) int  { return (i - 1) & (len(t.tags) - 1) }
func (t *table[K]) tag(i int) tag   { return tag(t.tags[i].Load()) }

// mayHold reports, without the lock, whether some key has this tag. It can miss
// only a key added since the call began, whose Watch has a check still to make.
func (s *shard[K]) mayHold(want tag) bool {
	t := s.table.Load()
	if t == nil {
		return false
	}
	for i := t.home(want); ; i = t.next(i) {
		switch t.tag(i) {
		case noTag:
			return false
		case want:
			return true
		}
	}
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

// insert adds the cell of a key that the shard does not hold.
func (s *shard[K]) insert(of tag, c cell[K]) {
	t := s.table.Load()
	if t == nil || int(s.taken) >= len(t.tags)/8*5 {
		t = s.rebuild()
	}
	if t.put(of, c) == noTag {
		s.taken++
	}
	s.cells++
	if of&keyed != 0 {
		s.keys++
	}
}

// put stores c in the first place without a cell, and returns the tag it had.
func (t *table[K]) put(of tag, c cell[K]) tag {
	i := t.home(of)
	for t.tag(i) > tombstone {
		i = t.next(i)
	}
	t.cells[i] = c
	return tag(t.tags[i].Swap(uint32(of)))
}

// update calls change on the lists that have this tag until it answers true,
// which it must for one. That list's key is dropped if it is left empty.
func (s *shard[K]) update(of tag, change func(*list) bool) {
	t := s.table.Load()
	for i := t.home(of); t.tag(i) != noTag; i = t.next(i) {
		if t.tag(i) == of && change(&t.cells[i].list) {
			if t.cells[i].empty() {
				s.remove(t, i)
			}
			return
		}
	}
	panic("purgatory: an operation is missing from one of its keys")
}

func (s *shard[K]) remove(t *table[K], i int) {
	s.cells--
	if t.tag(i)&keyed != 0 {
		s.keys--
	}
	t.cells[i] = cell[K]{}
	if t.tag(t.next(i)) != noTag {
		t.tags[i].Store(uint32(tombstone))
	} else {
		// No probe needs to pass the end of a run, or the tombstones before it.
		for free := true; free; free = t.tag(i) == tombstone {
			t.tags[i].Store(uint32(noTag))
			s.taken--
			i = t.prev(i)
		}
	}
	if len(t.tags) > keptPlaces && int(s.cells) < len(t.tags)/16 {
		s.rebuild()
	}
}

// rebuild replaces the table by one with no tombstones, at most 3/8 full.
func (s *shard[K]) rebuild() *table[K] {
	places := minPlaces
	for places/8*3 < int(s.cells) {
		places *= 2
	}
	t := &table[K]{make([]atomic.Uint32, places), make([]cell[K], places)}
	s.table.Load().each(func(of tag, c *cell[K]) { t.put(of, *c) })
	s.taken = s.cells
	s.table.Store(t)
	return t
}

func (t *table[K]) each(f func(tag, *cell[K])) {
	if t == nil {
		return
	}
	for i := range t.cells {
		if of := t.tag(i); of > tombstone {
			f(of, &t.cells[i])
		}
	}
}

// eachCell takes the lock and calls f for every cell.
func (s *shard[K]) eachCell(f func(tag, *cell[K])) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.table.Load().each(f)
}
