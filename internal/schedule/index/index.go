// Package index is the on-disk index of one schedule topic partition: its pending records
// by due time, and by id. It is a small log-structured merge tree. Rows are added in sorted
// files, called runs, and are dropped when runs are merged.
//
// Nothing is fsynced, since the index can be rebuilt from the log. It may import vfs.
package index

import "slices"

// An Index is not safe for concurrent use. Its methods that take the pending source offsets
// leave out the rows of all other records.
type Index struct {
	dir      Dir
	due, ids table
	first    *cursor  // holds the row that First returned
	obsolete []cursor // runs that were merged, and that the manifest may still name
}

// New returns an empty index.
func New(dir Dir) *Index {
	return &Index{dir: dir, due: table{dir: dir}, ids: table{dir: dir, byID: true}}
}

// AddDue adds rows that DueRow made.
func (x *Index) AddDue(rows []Row, pending *Offsets) error { return x.due.add(rows, pending) }

// AddIDs adds rows that IDRow made.
func (x *Index) AddIDs(rows []Row, pending *Offsets) error { return x.ids.add(rows, pending) }

// HasIDs reports whether FindIDs can find anything.
func (x *Index) HasIDs() bool { return len(x.ids.runs) > 0 }

// FindIDs calls found with each id row that has a key's id and a lower offset.
func (x *Index) FindIDs(keys []Row, found func(Row)) error { return x.ids.find(keys, found) }

// First returns the earliest due row that has not been skipped.
func (x *Index) First() (r Row, ok bool, err error) {
	x.first, err = least(x.dir, x.due.runs, 1)
	if x.first == nil {
		return Row{}, false, err
	}
	return x.first.ahead[0], true, nil
}

// Skip moves past the row that First has just returned.
func (x *Index) Skip() { x.first.ahead = x.first.ahead[1:] }

// Rewind has First offer every row again.
func (x *Index) Rewind() {
	for i, c := range x.due.runs {
		x.due.runs[i] = cursor{run: c.run}
	}
}

// Preview returns a copy on which First and Skip may be called without moving x.
func (x *Index) Preview() *Index {
	return &Index{dir: x.dir, due: table{runs: slices.Clone(x.due.runs)}}
}

// Merge merges about so many rows in each table, and reports whether there may be more to do.
func (x *Index) Merge(rows int, pending *Offsets) (more bool, err error) {
	for _, t := range []*table{&x.due, &x.ids} {
		for again := true; again; {
			worked, replaced, err := t.merge(rows, pending)
			if err != nil {
				return false, err
			}
			x.obsolete = append(x.obsolete, replaced...)
			more, again = more || worked, worked && len(t.runs) > maxRuns
		}
	}
	return more, nil
}

// AbandonMerges removes the output of unfinished merges.
func (x *Index) AbandonMerges() {
	x.due.abandonMerge()
	x.ids.abandonMerge()
}

// HasObsoleteRuns reports whether Save would free disk space.
func (x *Index) HasObsoleteRuns() bool { return len(x.obsolete) > 0 }

// Shrink frees the rows that were read ahead.
func (x *Index) Shrink() {
	x.first = nil
	for i := range x.due.runs {
		x.due.runs[i].shrink()
	}
}
