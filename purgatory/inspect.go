package purgatory

import (
	"cmp"
	"slices"
	"time"
)

// Waiting describes one parked operation.
type Waiting[K comparable] struct {
	// Operation is what Watch was given, or a private value for a Wait. Its
	// callbacks may be running, so read only what they leave alone.
	Operation Operation
	Keys      []K // in the order given, without repeats
	Age       time.Duration
	Deadline  time.Time // zero if it never expires
}

// List returns the parked operations, oldest first. It is meant for diagnosis:
// its cost grows with their number. It runs no callback and waits for none, and
// it leaves out operations that are parked or completed during the call.
func (p *Purgatory[K]) List() []Waiting[K] {
	// The first pass fixes which operations are listed. Each is fully linked by
	// then, so the second finds all its keys unless it has finished.
	found := make(map[*waiter][]taggedKey[K])
	p.eachLink(func(w *waiter, _ taggedKey[K]) {
		if w.load()&parked != 0 {
			found[w] = nil
		}
	})
	p.eachLink(func(w *waiter, key taggedKey[K]) {
		if keys, ok := found[w]; ok && key.tag&keyed != 0 {
			found[w] = append(keys, key)
		}
	})

	now := time.Since(p.epoch)
	list := make([]Waiting[K], 0, len(found))
	for w, keys := range found {
		op, order := p.peek(w, len(keys))
		if op == nil {
			continue
		}
		item := Waiting[K]{Operation: op, Keys: arrange(keys, order), Age: now - w.since}
		if w.timeout != never {
			item.Deadline = p.epoch.Add(w.since).Add(w.timeout)
		}
		list = append(list, item)
	}
	slices.SortFunc(list, func(a, b Waiting[K]) int { return cmp.Compare(b.Age, a.Age) })
	return list
}

type taggedKey[K any] struct {
	tag tag
	key K
}

func byTag[K any](a, b taggedKey[K]) int { return cmp.Compare(a.tag, b.tag) }

// arrange moves each key to the position that order has for its tag.
func arrange[K any](keys []taggedKey[K], order []taggedKey[int]) []K {
	slices.SortFunc(keys, byTag)
	slices.SortFunc(order, byTag)
	arranged := make([]K, len(keys))
	for i, position := range order {
		arranged[position.key] = keys[i].key
	}
	return arranged
}

// eachLink calls f, without a lock, for every waiter on every key.
func (p *Purgatory[K]) eachLink(f func(*waiter, taggedKey[K])) {
	var keys []taggedKey[K]
	var waiters []*waiter
	for i := range p.shards {
		keys, waiters = keys[:0], waiters[:0]
		p.shards[i].eachCell(func(of tag, c *cell[K]) {
			for waiters = c.appendTo(waiters); len(keys) < len(waiters); {
				keys = append(keys, taggedKey[K]{of, c.key})
			}
		})
		for j, w := range waiters {
			f(w, keys[j])
		}
	}
}

// peek returns w's operation and the tags and positions of its first n links,
// or nil if it has an outcome. Once w is marked as listed, finish takes the
// lock before it undoes anything.
func (c *core) peek(w *waiter, n int) (Operation, []taggedKey[int]) {
	c.listing.Lock()
	defer c.listing.Unlock()
	for s := w.load(); s.outcome() == 0; s = w.load() {
		if w.swap(s, s|listed) {
			order := make([]taggedKey[int], n)
			for i := range order {
				order[i] = taggedKey[int]{w.link(i).tag(), i}
			}
			return w.op, order
		}
	}
	return nil, nil
}
