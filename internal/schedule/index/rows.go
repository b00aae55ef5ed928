package index

import (
	"math"
	"math/bits"
	"slices"
	"sync"
)

// A Row is a line of the index. Rows sort by their words, in order. It is a struct
// since those are passed in registers, and arrays are not.
type Row struct{ first, second, third uint64 }

// An ID is the hash of a schedule-id. The zero ID is none.
type ID struct{ High, Low uint64 }

// DueRow places a record in the order of delivery.
func DueRow(due, source, at int64, sizeBytes int) Row {
	return Row{uint64(due), uint64(source), uint64(at)<<8 | uint64(bits.Len(uint(sizeBytes)))}
}

// Due returns when the record is due, in epoch milliseconds.
func (r Row) Due() int64 { return int64(r.first) }

// Source returns the offset at which the user's record was appended, which identifies it.
func (r Row) Source() int64 { return int64(r.second) }

// At returns the offset at which the record, or the broker's copy of it, can be read.
func (r Row) At() int64 { return int64(r.third >> 8) }

// SizeBytes returns the record's size, rounded up to a power of two.
func (r Row) SizeBytes() int64 { return 1 << (r.third & 0xff) }

// IDRow ties an id to a source offset.
func IDRow(id ID, source int64) Row { return Row{id.High, id.Low, uint64(source)} }

func (r Row) id() ID { return ID{r.first, r.second} }

// IDSource returns the source offset of a row that IDRow made.
func (r Row) IDSource() int64 { return int64(r.third) }

// AppendTo appends the row as three numbers.
func (r Row) AppendTo(data []byte) []byte {
	return AppendNumbers(data, int64(r.first), int64(r.second), int64(r.third))
}

// DecodeRow reads what AppendTo wrote.
func DecodeRow(d *Decoder) Row {
	return Row{uint64(d.Number()), uint64(d.Number()), uint64(d.Number())}
}

// Less reports whether r sorts before other.
func (r Row) Less(other Row) bool {
	if r.first != other.first {
		return r.first < other.first
	} else if r.second != other.second {
		return r.second < other.second
	}
	return r.third < other.third
}

// Compare orders rows.
func Compare(a, b Row) int {
	if a.Less(b) {
		return -1
	} else if a == b {
		return 0
	}
	return 1
}

// A sorter keeps its memory from one sort to the next.
type sorter struct {
	next  []int32 // where each bucket's next row goes
	dealt []Row
	input []Row // for a caller to gather rows in
}

var sorters = sync.Pool{New: func() any { return new(sorter) }}

// sorted returns a sorted copy, which is valid until the sorter's next use. It first
// deals the rows into buckets by their first word, which leaves little to compare if
// they are hashes or well-spread times.
func (s *sorter) sorted(rows []Row) []Row {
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
			slices.SortFunc(dealt[start:end], Compare)
		}
		start = end
	}
	return dealt
}

// resized returns a slice of that length, in s's memory if it fits. Its contents are arbitrary.
func resized[T any](s []T, length int) []T { return slices.Grow(s[:0], length)[:length] }

// A RowHeap keeps its least row first. container/heap would allocate for each.
type RowHeap []Row

// Push adds a row.
func (h *RowHeap) Push(r Row) {
	rows := append(*h, r)
	i := len(rows) - 1
	for ; i > 0 && r.Less(rows[(i-1)/2]); i = (i - 1) / 2 {
		rows[i] = rows[(i-1)/2]
	}
	rows[i], *h = r, rows
}

// Pop removes and returns the least row.
func (h *RowHeap) Pop() Row {
	rows := *h
	least, last := rows[0], rows[len(rows)-1]
	i := 0
	for child := 1; child < len(rows)-1; child = 2*i + 1 {
		if child+1 < len(rows)-1 && rows[child+1].Less(rows[child]) {
			child++
		}
		if !rows[child].Less(last) {
			break
		}
		rows[i], i = rows[child], child
	}
	rows[i], *h = last, rows[:len(rows)-1]
	return least
}
