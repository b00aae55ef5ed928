package index

import (
	"iter"
	"math"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
)

// Offsets is a set that takes a bit for each member where they are dense, and two
// bytes where they are sparse. The zero value is empty.
type Offsets struct {
	bits roaring64.Bitmap
	size int64
}

// Count returns the number of members.
func (s *Offsets) Count() int64 { return s.size }

// Has reports whether offset is a member.
func (s *Offsets) Has(offset int64) bool { return s.size > 0 && s.bits.Contains(uint64(offset)) }

// Add reports whether offset is new.
func (s *Offsets) Add(offset int64) bool {
	added := s.bits.CheckedAdd(uint64(offset))
	if added {
		s.size++
	}
	return added
}

// Remove reports whether offset was a member.
func (s *Offsets) Remove(offset int64) bool {
	removed := s.size > 0 && s.bits.CheckedRemove(uint64(offset))
	if removed {
		s.size--
	}
	return removed
}

// Least returns the lowest member, or math.MaxInt64.
func (s *Offsets) Least() int64 {
	if s.size == 0 {
		return math.MaxInt64
	}
	return int64(s.bits.Minimum())
}

// Union returns a new set.
func (s *Offsets) Union(other *Offsets) Offsets {
	both := roaring64.Or(&s.bits, &other.bits)
	return Offsets{*both, int64(both.GetCardinality())}
}

// A Span is the offsets from First up to but not including End.
type Span struct{ First, End int64 }

// Spans yields the members as the fewest spans, in order.
func (s *Offsets) Spans() iter.Seq[Span] {
	return func(yield func(Span) bool) {
		var current Span
		for members := s.bits.Iterator(); members.HasNext(); current.End++ {
			if offset := int64(members.Next()); offset != current.End {
				if current.End > current.First && !yield(current) {
					return
				}
				current = Span{offset, offset}
			}
		}
		if current.End > current.First {
			yield(current)
		}
	}
}

// AppendTo appends the set as a Roaring bitmap.
func (s *Offsets) AppendTo(data []byte) ([]byte, error) {
	encoded, err := s.bits.MarshalBinary()
	return append(AppendNumbers(data, int64(len(encoded))), encoded...), err
}

// Decode reads what AppendTo wrote.
func (s *Offsets) Decode(d *Decoder) {
	bytes := d.Count()
	d.Broken = d.Broken || s.bits.UnmarshalBinary(d.Data[:bytes]) != nil
	d.Data, s.size = d.Data[bytes:], int64(s.bits.GetCardinality())
}
