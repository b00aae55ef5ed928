package wheel

import (
	"fmt"
	"hash/maphash"
	"iter"
	"sync"
	"time"
)

const mapShards = 64

// A Map holds values that expire. A value leaves in exactly one way: Set replaces
// it, Delete returns it, or it is passed to the map's onExpire. A Set or a
// successful Touch is never undone by an older deadline.
//
// As with a [Timer], an entry stays until a worker takes it, up to a tick past
// its deadline. Once the wheel is closed, entries no longer expire.
//
// Make one with [NewMap]. It is safe for concurrent use.
type Map[K comparable, V any] struct {
	wheel    *Wheel
	onExpire func(K, V)
	seed     maphash.Seed
	shards   [mapShards]mapShard[K, V]
}

type mapShard[K comparable, V any] struct {
	owner *Map[K, V]

	mu      sync.Mutex // guards what follows, and the entries' fields
	entries table[K, V]

	_ [16]byte // fills a cache line
}

// A mapEntry's timer is pending for its deadline or an earlier time, or else a
// worker is about to call Expire. So putting the deadline off needs no change to
// the timer: Expire finds that it is early, and starts the timer again.
type mapEntry[K comparable, V any] struct {
	timer    Timer
	shard    *mapShard[K, V]
	deadline time.Duration // removed, once the entry has left the map
	hash     uint64
	key      K
	value    V
}

const removed time.Duration = -1

// NewMap returns an empty map whose timers are on w. Unless onExpire is nil, it
// is called with each entry that has expired and left the map. It runs as any
// callback of w does, and may call any method of the map. By then the key may
// have been set again.
func NewMap[K comparable, V any](w *Wheel, onExpire func(key K, value V)) *Map[K, V] {
	if w == nil {
		panic("wheel: NewMap with a nil Wheel")
	}
	m := &Map[K, V]{wheel: w, onExpire: onExpire, seed: maphash.MakeSeed()}
	for i := range m.shards {
		m.shards[i].owner = m
	}
	return m
}

// lockShard returns key's shard, locked, and the rest of key's hash.
func (m *Map[K, V]) lockShard(key K) (*mapShard[K, V], uint64) {
	hash := maphash.Comparable(m.seed, key)
	s := &m.shards[hash%mapShards]
	s.mu.Lock()
	return s, hash / mapShards
}

// Set gives key a value that expires after ttl, in place of any value and
// deadline that it had. A ttl of zero or less expires at once, and math.MaxInt64
// never does. Set panics if key is not equal to itself, as NaN is not.
func (m *Map[K, V]) Set(key K, value V, ttl time.Duration) {
	deadline := plus(m.wheel.Now(), max(ttl, 0))
	s, hash := m.lockShard(key)
	defer s.mu.Unlock()
	if e := s.entries.find(hash, key); e != nil {
		e.value = value
		e.setDeadline(deadline)
		return
	}
	if key != key {
		panic(fmt.Sprintf("wheel: the key %v is not equal to itself, so it could never leave the Map", key))
	}
	e := &mapEntry[K, V]{shard: s, deadline: deadline, hash: hash, key: key, value: value}
	s.entries.add(e)
	m.wheel.StartAt(&e.timer, deadline, e)
}

// Get returns key's value, and whether it has one. It leaves the deadline alone.
func (m *Map[K, V]) Get(key K) (value V, ok bool) {
	s, hash := m.lockShard(key)
	defer s.mu.Unlock()
	if e := s.entries.find(hash, key); e != nil {
		return e.value, true
	}
	return value, false
}

// Touch makes key expire after ttl, whether that is sooner or later than before.
// It reports false, and does nothing, if key is not in the map.
func (m *Map[K, V]) Touch(key K, ttl time.Duration) bool {
	deadline := plus(m.wheel.Now(), max(ttl, 0))
	s, hash := m.lockShard(key)
	defer s.mu.Unlock()
	e := s.entries.find(hash, key)
	if e != nil {
		e.setDeadline(deadline)
	}
	return e != nil
}

// Delete removes key without calling onExpire. It returns the value, and whether
// there was one.
func (m *Map[K, V]) Delete(key K) (value V, ok bool) {
	s, hash := m.lockShard(key)
	defer s.mu.Unlock()
	e := s.entries.find(hash, key)
	if e == nil {
		return value, false
	}
	e.timer.Stop()
	s.remove(e)
	return e.value, true
}

// Len returns the number of entries.
func (m *Map[K, V]) Len() int {
	total := 0
	for i := range m.shards {
		s := &m.shards[i]
		s.mu.Lock()
		total += s.entries.len
		s.mu.Unlock()
	}
	return total
}

// All iterates over the entries, in no set order. The loop's body may call any
// method. No key comes twice. An entry that is added, changed or removed during
// the loop may be seen as it was at any moment since the loop began.
func (m *Map[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for i := range m.shards {
			keys, values := m.shards[i].snapshot()
			for j, key := range keys {
				if !yield(key, values[j]) {
					return
				}
			}
		}
	}
}

func (s *mapShard[K, V]) snapshot() ([]K, []V) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys, values := make([]K, 0, s.entries.len), make([]V, 0, s.entries.len)
	for _, p := range s.entries.places {
		if e := p.entry; e != nil {
			keys, values = append(keys, e.key), append(values, e.value)
		}
	}
	return keys, values
}

func (s *mapShard[K, V]) remove(e *mapEntry[K, V]) {
	e.deadline = removed
	s.entries.remove(e)
}

func (e *mapEntry[K, V]) setDeadline(deadline time.Duration) {
	if deadline < e.deadline {
		e.shard.owner.wheel.StartAt(&e.timer, deadline, e)
	}
	e.deadline = deadline
}

func (e *mapEntry[K, V]) Expire() {
	if onExpire := e.shard.owner.onExpire; e.removeIfDue() && onExpire != nil {
		onExpire(e.key, e.value) // nothing writes to a removed entry
	}
}

func (e *mapEntry[K, V]) removeIfDue() bool {
	s, w := e.shard, e.shard.owner.wheel
	now := w.now()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case e.deadline == removed:
		return false
	case now < e.deadline:
		w.StartAt(&e.timer, e.deadline, e)
		return false
	}
	s.remove(e)
	return true
}
