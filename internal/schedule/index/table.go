package index

import (
	"math/bits"
	"slices"
)

const (
	// mergeWidth runs of about one size are merged into one.
	mergeWidth = 4
	// With more than maxRuns, merging no longer waits for a quiet moment.
	maxRuns = 24
)

// A table is a sorted set of rows, in runs. Nothing is ever deleted from a run:
// a row counts while its record is pending, and merges leave the others out.
type table struct {
	dir    Dir
	byID   bool     // it holds id rows, and not due rows
	runs   []cursor // each at the first row that delivery has not skipped
	merger *merger
}

// A merger is a merge that goes on in steps, between deliveries.
type merger struct {
	inputs []cursor
	output *runWriter
	last   Row // not yet added, since the next may be a later copy of its record
	begun  bool
}

func (t *table) source(r Row) int64 {
	if t.byID {
		return r.IDSource()
	}
	return r.Source()
}

// add writes the rows of pending records as a new run. It leaves rows as they are.
func (t *table) add(rows []Row, pending *Offsets) error {
	s, buffer := sorters.Get().(*sorter), pageBuffers.Get().(*[]byte)
	defer sorters.Put(s)
	defer pageBuffers.Put(buffer)
	s.input = slices.DeleteFunc(append(s.input[:0], rows...), func(r Row) bool { return !pending.Has(t.source(r)) })
	*buffer = resized(*buffer, (len(s.input)/pageRows+1)*pageBytes)
	w := newRunWriter(t.dir, t.byID)
	w.buffer = (*buffer)[:0]
	for _, r := range s.sorted(s.input) {
		w.add(r)
	}
	return t.finish(w)
}

func (t *table) finish(w *runWriter) error {
	if err := w.write(true); err != nil {
		t.dir.remove(w.fileName())
		return err
	}
	if w.rows > 0 {
		t.runs = append(t.runs, cursor{run: new(w.run)})
	}
	return nil
}

// choose returns the runs to merge next: all of them if most rows are no longer
// pending, or else those of a size of which there are mergeWidth.
func (t *table) choose(pending int64) (inputs []cursor) {
	var rows int64
	var tiers [32]int
	tier := func(c cursor) int { return bits.Len64(uint64(c.rows)) / 2 }
	for _, c := range t.runs {
		rows += c.rows
		tiers[tier(c)]++
	}
	all, full := rows > 2*pending, slices.IndexFunc(tiers[:], func(n int) bool { return n >= mergeWidth })
	for _, c := range t.runs {
		if all || tier(c) == full {
			inputs = append(inputs, cursor{run: c.run, room: new([]Row)})
		}
	}
	return inputs
}

// merge does up to so many rows of merging. It reports whether there was any to
// do, and returns the runs that have left the table.
func (t *table) merge(rows int, pending *Offsets) (worked bool, replaced []cursor, err error) {
	if t.merger == nil {
		inputs := t.choose(pending.Count())
		if inputs == nil {
			return false, nil, nil
		}
		t.merger = &merger{inputs: inputs, output: newRunWriter(t.dir, t.byID)}
	}
	m := t.merger
	ended, err := t.advance(m, rows, pending)
	if err == nil && !ended {
		if err = m.output.write(false); err == nil {
			return true, nil, nil
		}
	}
	if err == nil {
		err = t.finish(m.output)
	}
	if err != nil {
		t.abandonMerge()
		return false, nil, err
	}
	t.merger = nil
	t.runs = slices.DeleteFunc(t.runs, func(c cursor) bool {
		return slices.ContainsFunc(m.inputs, func(input cursor) bool { return input.run == c.run })
	})
	return true, m.inputs, nil
}

func (t *table) advance(m *merger, rows int, pending *Offsets) (ended bool, err error) {
	for range rows {
		c, err := least(t.dir, m.inputs, bulkPages)
		if err != nil {
			return false, err
		}
		if c == nil {
			if m.begun {
				m.output.add(m.last)
			}
			return true, nil
		}
		r := c.ahead[0]
		c.ahead = c.ahead[1:]
		if !pending.Has(t.source(r)) {
			continue
		}
		if m.begun && t.source(m.last) != t.source(r) {
			m.output.add(m.last)
		}
		m.last, m.begun = r, true
	}
	return false, nil
}

func (t *table) abandonMerge() {
	if t.merger != nil {
		t.dir.remove(t.merger.output.fileName())
		t.merger = nil
	}
}

// find sorts the keys, so that many share a read.
func (t *table) find(keys []Row, found func(Row)) error {
	s := sorters.Get().(*sorter)
	defer sorters.Put(s)
	keys = s.sorted(keys)
	for _, c := range t.runs {
		ahead := int64(1)
		if int64(len(keys)) > c.pages()/2 {
			ahead = bulkPages
		}
		reader, err := t.dir.open(c.run, ahead)
		if err != nil {
			return err
		}
		err = reader.find(keys, found)
		reader.close()
		if err != nil {
			return err
		}
	}
	return nil
}
