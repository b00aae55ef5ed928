package history

import (
	"cmp"
	"maps"
	"slices"
)

// An outcome is how a record's transaction ended.
type outcome int8

const (
	unknown outcome = iota // its marker, if any, has been deleted
	open
	committed // or not in a transaction
	aborted
)

// A slot is what is known of one offset.
type slot struct {
	Entry
	outcome outcome
	source  string // where this was learned: the log, a read or an acknowledgement
}

// A log is what is known of one partition: what its replicas hold and, for what
// they have deleted, what the clients saw.
type log struct {
	start int64 // the highest log start offset of any replica
	slots map[int64]slot
	// offsets has the offsets at which each value was found.
	offsets map[string][]int64
}

func (c *checker) log(p Partition) *log {
	if c.logs[p] == nil {
		c.logs[p] = &log{slots: map[int64]slot{}, offsets: map[string][]int64{}}
	}
	return c.logs[p]
}

func (l *log) put(s slot) {
	l.slots[s.Offset] = s
	if !s.Kind.marker() {
		l.offsets[s.Value] = append(l.offsets[s.Value], s.Offset)
	}
}

func (l *log) inOrder() []slot {
	return slices.SortedFunc(maps.Values(l.slots), func(a, b slot) int { return cmp.Compare(a.Offset, b.Offset) })
}

func (c *checker) mergeReplicas(replicas []Replica) {
	earlier := map[Partition][]Replica{}
	for _, r := range replicas {
		for _, other := range earlier[r.Partition] {
			c.compare(other, r)
		}
		earlier[r.Partition] = append(earlier[r.Partition], r)
		if r.Start > c.Trimmed[r.Partition] && r.Partition == r.Partition.target() {
			c.report(Lost, "node %d has deleted %s before %d, which nobody asked for", r.Node, r.Partition, r.Start)
		}
		l := c.log(r.Partition)
		l.start = max(l.start, r.Start)
		next := map[int64]outcome{} // by producer id, the outcome in its next marker
		for _, entry := range slices.Backward(r.Entries) {
			s := slot{Entry: entry, outcome: committed, source: "the log"}
			switch entry.Kind {
			case CommitMarker:
				next[entry.ProducerID] = committed
			case AbortMarker:
				next[entry.ProducerID] = aborted
			case Transactional:
				s.outcome = cmp.Or(next[entry.ProducerID], open)
			case Plain:
			}
			if _, known := l.slots[entry.Offset]; !known {
				l.put(s)
			}
		}
	}
}

// compare reports the first difference between two replicas. Their log start offsets may differ, since a
// leader can fail before its followers have learned its own.
func (c *checker) compare(a, b Replica) {
	from := max(a.Start, b.Start)
	rest := func(r Replica) []Entry {
		i, _ := slices.BinarySearchFunc(r.Entries, from, func(e Entry, offset int64) int { return cmp.Compare(e.Offset, offset) })
		return r.Entries[i:]
	}
	for x, y := rest(a), rest(b); len(x) > 0 && len(y) > 0; {
		switch {
		case x[0] == y[0]:
			x, y = x[1:], y[1:]
		case a.Compacted && x[0].Offset < y[0].Offset:
			x = x[1:]
		case a.Compacted && x[0].Offset > y[0].Offset:
			y = y[1:]
		default:
			c.report(Diverged, "of %s, node %d has %#v and node %d has %#v", a.Partition, a.Node, x[0], b.Node, y[0])
			return
		}
	}
	if a.End != b.End || !a.Compacted && len(rest(a)) != len(rest(b)) {
		c.report(Diverged, "of %s from %d, node %d has %d entries up to %d, and node %d has %d up to %d",
			a.Partition, from, a.Node, len(rest(a)), a.End, b.Node, len(rest(b)), b.End)
	}
}
