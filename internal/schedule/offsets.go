package schedule

import (
	"iter"
	"math"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
)

// never is a time or an offset that is not reached.
const never = math.MaxInt64

// offsets is a set that takes a bit for each member where they are dense, and two
// bytes where they are sparse. The zero value is empty.
type offsets struct {
	bits  roaring64.Bitmap
	count int64
}

func (s *offsets) has(offset int64) bool { return s.count > 0 && s.bits.Contains(uint64(offset)) }

// add and remove report whether they changed the set.
func (s *offsets) add(offset int64) bool {
	added := s.bits.CheckedAdd(uint64(offset))
	if added {
		s.count++
	}
	return added
}

func (s *offsets) remove(offset int64) bool {
	removed := s.count > 0 && s.bits.CheckedRemove(uint64(offset))
	if removed {
		s.count--
	}
	return removed
}

func (s *offsets) least() int64 {
	if s.count == 0 {
		return never
	}
	return int64(s.bits.Minimum())
}

func (s *offsets) union(other *offsets) offsets {
	both := roaring64.Or(&s.bits, &other.bits)
	return offsets{*both, int64(both.GetCardinality())}
}

// spans yields the members as the fewest spans, in order.
func (s *offsets) spans() iter.Seq[span] {
	return func(yield func(span) bool) {
		var current span
		for members := s.bits.Iterator(); members.HasNext(); current.end++ {
			if offset := int64(members.Next()); offset != current.end {
				if current.end > current.first && !yield(current) {
					return
				}
				current = span{offset, offset}
			}
		}
		if current.end > current.first {
			yield(current)
		}
	}
}

func (s *offsets) appendTo(data []byte) ([]byte, error) {
	encoded, err := s.bits.MarshalBinary()
	return append(appendNumbers(data, int64(len(encoded))), encoded...), err
}

func (s *offsets) decode(d *decoder) {
	size := d.count()
	d.broken = d.broken || s.bits.UnmarshalBinary(d.data[:size]) != nil
	d.data, s.count = d.data[size:], int64(s.bits.GetCardinality())
}
