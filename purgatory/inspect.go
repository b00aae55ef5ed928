package purgatory

import (
	"cmp"
	"math/bits"
	"slices"
	"time"
)

// Stats describes a purgatory. The totals count from New, and include the
// operations that Watch completed without parking them.
type Stats struct {
	Waiting int // operations parked
	Keys    int // keys that they wait on

	Satisfied, Expired, Forced, Canceled uint64
}

// Stats returns the current figures, at a cost that grows with the number of keys,
// and slightly with the most operations that have ever waited at once.
// They are exact when no other call is in progress.
func (p *Purgatory[K]) Stats() (stats Stats) {
	for page := range p.directory.all() {
		stats.Waiting += bits.OnesCount32(page.live.Load())
	}
	live := func(l link) bool { _, live := p.directory.places.Load().resolve(l); return live }
	p.eachCell(func(c *cell[K]) {
		if slices.ContainsFunc(c.links, live) {
			stats.Keys++
		}
	})
	stats.Satisfied, stats.Expired = p.totals[Satisfied].Load(), p.totals[Expired].Load()
	stats.Forced, stats.Canceled = p.totals[Forced].Load(), p.totals[Canceled].Load()
	return stats
}

// eachCell calls f for every key, under its shard's lock.
func (p *Purgatory[K]) eachCell(f func(*cell[K])) {
	for i := range p.shards {
		s := &p.shards[i]
		s.mu.Lock()
		s.table.Load().each(func(_ int, c *cell[K]) { f(c) })
		s.mu.Unlock()
	}
}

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
	type placedKey struct {
		key      K
		position uint32
	}
	type entry struct {
		Waiting[K]
		keys []placedKey
	}
	found, now, wall := map[Ticket]*entry{}, p.wheel.Now(), time.Now()
	for page := range p.directory.all() {
		page.mu.Lock()
		for t := range page.waiting() {
			since, deadline := page.since[t.slot], page.deadline[t.slot]
			if t.state()&linked == 0 || since > now {
				continue
			}
			found[t] = &entry{Waiting: Waiting[K]{Operation: t.waiter().op, Age: now - since}}
			if deadline != never {
				found[t].Deadline = wall.Add(deadline - now)
			}
		}
		page.mu.Unlock()
	}
	p.eachCell(func(c *cell[K]) {
		for _, l := range c.links {
			t, live := p.directory.places.Load().resolve(l)
			if e := found[t]; live && e != nil && (len(e.keys) == 0 || e.keys[len(e.keys)-1].key != c.key) {
				e.keys = append(e.keys, placedKey{c.key, l.position()})
			}
		}
	})
	list := make([]Waiting[K], 0, len(found))
	for t, e := range found {
		slices.SortFunc(e.keys, func(a, b placedKey) int { return cmp.Compare(a.position, b.position) })
		for _, placed := range e.keys {
			e.Keys = append(e.Keys, placed.key)
		}
		if !t.Done() { // a finished operation may have lost some of its links to the sweeper
			list = append(list, e.Waiting)
		}
	}
	slices.SortFunc(list, func(a, b Waiting[K]) int { return cmp.Compare(b.Age, a.Age) })
	return list
}
