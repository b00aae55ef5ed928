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
	// then, so the second pass finds all its keys unless it has finished.
	type entry struct {
		ticket Ticket
		keys   []K
	}
	var entries []entry
	places := make(map[Ticket]int)
	p.eachSlot(func(s slot, _ tag, _ K) {
		if state, open := s.ticket().load(); open && state&parked != 0 && s.position == 0 {
			places[s.ticket()] = len(entries)
			entries = append(entries, entry{ticket: s.ticket()})
		}
	})
	p.eachSlot(func(s slot, of tag, key K) {
		if i, found := places[s.ticket()]; found && of&keyed != 0 {
			e := &entries[i]
			if missing := int(s.position) + 1 - len(e.keys); missing > 0 {
				e.keys = append(e.keys, make([]K, missing)...)
			}
			e.keys[s.position] = key
		}
	})

	now := time.Since(p.epoch)
	list := make([]Waiting[K], 0, len(entries))
	for _, e := range entries {
		op, since, timeout := p.peek(e.ticket)
		if op == nil {
			continue
		}
		item := Waiting[K]{Operation: op, Keys: e.keys, Age: now - since}
		if timeout != never {
			item.Deadline = p.epoch.Add(since).Add(timeout)
		}
		list = append(list, item)
	}
	slices.SortFunc(list, func(a, b Waiting[K]) int { return cmp.Compare(b.Age, a.Age) })
	return list
}

// eachSlot calls f, without a lock, for every slot of every list.
func (p *Purgatory[K]) eachSlot(f func(slot, tag, K)) {
	type run struct {
		of  tag
		key K
		end int
	}
	var runs []run
	var slots []slot
	for i := range p.shards {
		runs, slots = runs[:0], slots[:0]
		p.shards[i].eachCell(func(of tag, c *cell[K]) {
			slots = c.appendTo(slots)
			runs = append(runs, run{of, c.key, len(slots)})
		})
		start := 0
		for _, r := range runs {
			for _, s := range slots[start:r.end] {
				f(s, r.of, r.key)
			}
			start = r.end
		}
	}
}

// peek reads the ticket's waiter; op is nil if it has finished. Marking it as
// listed makes finish wait for the lock before it clears the waiter.
func (c *core) peek(t Ticket) (op Operation, since, timeout time.Duration) {
	c.listing.Lock()
	defer c.listing.Unlock()
	for {
		s, open := t.load()
		if !open {
			return nil, 0, 0
		}
		if w := t.waiter; w.swap(s, s|listed) {
			return w.op, w.since, w.timeout
		}
	}
}
