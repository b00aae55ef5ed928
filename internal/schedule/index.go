package schedule

import "slices"

// An index is a ledger with the rows of its pending records: the newest in memory,
// and the rest in two tables on disk, by due time and by id. It can always be made
// again from the schedule topic.
type index struct {
	*ledger
	dir      directory
	due, ids table

	passed   []row    // the fresh rows that delivery has passed
	obsolete []cursor // runs that the manifest may still name
	// unsavedBytes is about how much work a start would have to do again.
	unsavedBytes int
}

func newIndex(dir directory, start int64) *index {
	return &index{ledger: newLedger(start), dir: dir, due: table{dir: dir}, ids: table{dir: dir, byID: true}}
}

func (x *index) rowsInMemory() int { return max(len(x.fresh)+len(x.passed), len(x.latest)) }

// flush moves the rows in memory to the disk.
func (x *index) flush() error {
	if err := x.due.add(append(x.fresh, x.passed...), &x.pending); err != nil {
		return err
	}
	x.fresh, x.passed = x.fresh[:0], nil
	if len(x.ids.runs) == 0 {
		x.kills = x.kills[:0] // there is nothing older for them to drop
	}
	rows := make([]row, 0, len(x.latest))
	for name, source := range x.latest {
		rows = append(rows, idRow(name, source))
	}
	if err := x.ids.add(rows, &x.pending); err != nil {
		return err
	}
	clear(x.latest)
	return nil
}

func (x *index) hasKills() bool { return len(x.kills) > 0 && len(x.ids.runs) > 0 }

// resolve drops the records on disk that were cancelled or replaced. Until then
// the ledger takes them for pending.
func (x *index) resolve() error {
	if x.hasKills() {
		if err := x.ids.find(x.kills, func(r row) { x.kill(r.idOffset()) }); err != nil {
			return err
		}
	}
	x.kills = x.kills[:0]
	return nil
}

// merge does a step of merging in each table, and reports whether there may be more.
func (x *index) merge(rows int) (more bool, err error) {
	for _, t := range []*table{&x.due, &x.ids} {
		for again := true; again; {
			worked, replaced, err := t.merge(rows, &x.pending)
			if err != nil {
				return false, err
			}
			x.obsolete = append(x.obsolete, replaced...)
			more, again = more || worked, worked && len(t.runs) > maxRuns
		}
	}
	return more, nil
}

// peek returns the first due row that is wanted, and passes those before it.
func (x *index) peek(wanted func(row) bool) (r row, ok bool, err error) {
	for {
		c, err := least(x.dir, x.due.runs, 1)
		switch {
		case err != nil || c == nil && len(x.fresh) == 0:
			return row{}, false, err
		case len(x.fresh) > 0 && (c == nil || x.fresh[0].less(c.ahead[0])):
			if wanted(x.fresh[0]) {
				return x.fresh[0], true, nil
			}
			x.passed = append(x.passed, x.fresh.pop())
		case wanted(c.ahead[0]):
			return c.ahead[0], true, nil
		default:
			c.ahead = c.ahead[1:]
		}
	}
}

// rewind has peek offer every row again.
func (x *index) rewind() {
	for _, r := range x.passed {
		x.fresh.push(r)
	}
	x.passed = nil
	for i, c := range x.due.runs {
		x.due.runs[i] = cursor{run: c.run}
	}
}

// preview returns an index that peeks at the same rows, and passes none of x's.
func (x *index) preview() *index {
	return &index{ledger: &ledger{fresh: slices.Clone(x.fresh)}, dir: x.dir, due: table{runs: slices.Clone(x.due.runs)}}
}

// shrink gives back the memory that a busy spell has left behind.
func (x *index) shrink() {
	x.fresh, x.kills = slices.Clone(x.fresh), slices.Clone(x.kills)
	if len(x.latest) == 0 {
		x.latest = map[id]int64{}
	}
	if len(x.contested) == 0 {
		x.contested = map[id]contest{}
	}
	for i := range x.due.runs {
		x.due.runs[i].shrink()
	}
}
