package schedule

import (
	"math"
	"math/bits"
	"slices"
	"sync"
)

// A row is a line of the index. Rows sort by their words, in order. It is a struct
// since those are passed in registers, and arrays are not.
type row struct{ first, second, third uint64 }

// dueRow places a record in the order of delivery. Its last word also holds the
// record's size, as a power of two, so that memory is set aside before a read.
func dueRow(e *entry) row {
	return row{uint64(e.due), uint64(e.source), uint64(e.at)<<8 | uint64(bits.Len(uint(e.sizeBytes)))}
}

func (r row) due() int64       { return int64(r.first) }
func (r row) source() int64    { return int64(r.second) }
func (r row) at() int64        { return int64(r.third >> 8) }
func (r row) sizeBytes() int64 { return 1 << (r.third & 0xff) }

// idRow ties an id to an offset.
func idRow(name id, offset int64) row { return row{name.high, name.low, uint64(offset)} }

func (r row) id() id          { return id{r.first, r.second} }
func (r row) idOffset() int64 { return int64(r.third) }

func (r row) less(other row) bool {
	if r.first != other.first {
		return r.first < other.first
	} else if r.second != other.second {
		return r.second < other.second
	}
	return r.third < other.third
}

func compareRows(a, b row) int {
	if a.less(b) {
		return -1
	} else if a == b {
		return 0
	}
	return 1
}

// A sorter keeps its memory from one sort to the next.
type sorter struct {
	next  []int32 // where each bucket's next row goes
	dealt []row
	input []row // for a caller to gather rows in
}

var sorters = sync.Pool{New: func() any { return new(sorter) }}

// sorted returns a sorted copy, which is valid until the sorter's next use. It first
// deals the rows into buckets by their first word, which leaves little to compare if
// they are hashes or well-spread times.
func (s *sorter) sorted(rows []row) []row {
	lowest, highest := uint64(math.MaxUint64), uint64(0)
	for _, r := range rows {
		lowest, highest = min(lowest, r.first), max(highest, r.first)
	}
	bucketBits := bits.Len(uint(len(rows)))
	shift := max(bits.Len64(highest-lowest)-bucketBits, 0)
	s.next, s.dealt = resized(s.next, 1<<bucketBits+1), resized(s.dealt, len(rows))
	next, dealt := s.next, s.dealt
	clear(next)
	for _, r := range rows {
		next[(r.first-lowest)>>shift+1]++
	}
	for i := 1; i < len(next); i++ {
		next[i] += next[i-1]
	}
	for _, r := range rows {
		bucket := (r.first - lowest) >> shift
		dealt[next[bucket]] = r
		next[bucket]++
	}
	start := int32(0)
	for _, end := range next {
		if end > start+1 {
			slices.SortFunc(dealt[start:end], compareRows)
		}
		start = end
	}
	return dealt
}

// resized returns a slice of that length, in s's memory if it fits. It holds anything.
func resized[T any](s []T, length int) []T { return slices.Grow(s[:0], length)[:length] }

// A rowHeap keeps its least row first. container/heap would allocate for each.
type rowHeap []row

func (h *rowHeap) push(r row) {
	rows := append(*h, r)
	i := len(rows) - 1
	for ; i > 0 && r.less(rows[(i-1)/2]); i = (i - 1) / 2 {
		rows[i] = rows[(i-1)/2]
	}
	rows[i], *h = r, rows
}

func (h *rowHeap) pop() row {
	rows := *h
	least, last := rows[0], rows[len(rows)-1]
	i := 0
	for child := 1; child < len(rows)-1; child = 2*i + 1 {
		if child+1 < len(rows)-1 && rows[child+1].less(rows[child]) {
			child++
		}
		if !rows[child].less(last) {
			break
		}
		rows[i], i = rows[child], child
	}
	rows[i], *h = last, rows[:len(rows)-1]
	return least
}
