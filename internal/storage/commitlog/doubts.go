package commitlog

import (
	"slices"
	"sort"
)

// maxDoubts bounds the list of one segment. At the limit a check starts where the
// unchecked bytes do, and new damage is joined to the damage before it.
const maxDoubts = 1024

// A place is a point between two batches of a segment. No batch after it has a lower
// offset, and none before it has that offset or a higher one.
type place struct{ offset, position int64 }

// A doubt is a range of a segment's bytes that must not be used as they are: either
// this run has yet to check them, or they are damaged.
type doubt struct {
	from, to place
	damage   error // nil while they are unchecked
}

// doubts are sorted, and do not overlap. They are guarded by the log's mu.
type doubts []doubt

// after returns the doubts that end after position.
func (ds doubts) after(position int64) doubts {
	return ds[sort.Search(len(ds), func(i int) bool { return ds[i].to.position > position }):]
}

// clear removes the range between two places, and returns the index at which it was.
func (ds *doubts) clear(from, to place) int {
	first := len(*ds) - len(ds.after(from.position))
	end := first
	var rest []doubt
	for ; end < len(*ds) && (*ds)[end].from.position < to.position; end++ {
		d := (*ds)[end]
		if d.from.position < from.position {
			rest = append(rest, doubt{d.from, from, d.damage})
		}
		if d.to.position > to.position {
			rest = append(rest, doubt{to, d.to, d.damage})
		}
	}
	*ds = slices.Replace(*ds, first, end, rest...)
	return len(*ds) - len(ds.after(from.position))
}

// addDamage reports whether the damage is news.
func (ds *doubts) addDamage(d doubt) bool {
	later := ds.after(d.from.position)
	known := len(later) > 0 && later[0].damage != nil && later[0].from.position <= d.from.position
	if earlier := (*ds)[:len(*ds)-len(later)]; !known && len(*ds) >= maxDoubts && len(earlier) > 0 {
		d.from = earlier[len(earlier)-1].from
	}
	at := ds.clear(d.from, d.to)
	*ds = slices.Insert(*ds, at, d)
	return !known
}

// damaged returns the damaged ranges that hold offsets from start on.
func (ds doubts) damaged(start int64) (found []doubt) {
	for _, d := range ds {
		if d.damage != nil && d.to.offset > start {
			found = append(found, d)
		}
	}
	return found
}
