package wheel

const minTablePlaces = 8

// A table holds the entries of one shard of a Map, open-addressed with linear probing.
// Against a Go map, it finds an entry with fewer reads from memory, has the key hashed
// once for both shard and place, and gives memory back.
type table[K comparable, V any] struct {
	places []place[K, V] // a power of two of them, at most half in use
	len    int
}

type place[K comparable, V any] struct {
	hash  uint64
	entry *mapEntry[K, V] // nil if the place is free
}

func (t *table[K, V]) wrap(i uint64) uint64 { return i & uint64(len(t.places)-1) }

// find returns key's entry, or nil.
func (t *table[K, V]) find(hash uint64, key K) *mapEntry[K, V] {
	if t.len == 0 {
		return nil
	}
	for i := t.wrap(hash); t.places[i].entry != nil; i = t.wrap(i + 1) {
		if p := t.places[i]; p.hash == hash && p.entry.key == key {
			return p.entry
		}
	}
	return nil
}

// add takes an entry whose key is not in the table.
func (t *table[K, V]) add(e *mapEntry[K, V]) {
	t.len++
	if t.len > len(t.places)/2 {
		t.resize(max(2*len(t.places), minTablePlaces))
	}
	t.put(place[K, V]{e.hash, e})
}

func (t *table[K, V]) put(p place[K, V]) {
	i := t.wrap(p.hash)
	for t.places[i].entry != nil {
		i = t.wrap(i + 1)
	}
	t.places[i] = p
}

// remove takes out an entry that is in the table.
func (t *table[K, V]) remove(e *mapEntry[K, V]) {
	gap := t.wrap(e.hash)
	for t.places[gap].entry != e {
		gap = t.wrap(gap + 1)
	}
	// A search stops at a free place, so an entry that was pushed past the gap moves into it.
	for i := t.wrap(gap + 1); t.places[i].entry != nil; i = t.wrap(i + 1) {
		if pushed := t.wrap(i - t.places[i].hash); pushed >= t.wrap(i-gap) {
			t.places[gap], gap = t.places[i], i
		}
	}
	t.places[gap] = place[K, V]{}
	t.len--
	if len(t.places) > 4*minTablePlaces && t.len < len(t.places)/16 {
		t.resize(len(t.places) / 4)
	}
}

func (t *table[K, V]) resize(places int) {
	old := t.places
	t.places = make([]place[K, V], places)
	for _, p := range old {
		if p.entry != nil {
			t.put(p)
		}
	}
}
