package schedule

import (
	"math/bits"

	"github.com/pawlmq/pawl/internal/schedule/index"
)

// Records of this size and more are large. Each takes a bit in sizeEstimate.large.
const (
	largeBits  = 10
	largeBytes = 1 << (largeBits - 1)
)

// A sizeEstimate estimates the bytes that the pending records take. A record is usually
// dropped by its offset alone, and a small record then counts as of average size. A large
// record's size is kept to a power of two, or a few would skew the average of millions.
type sizeEstimate struct {
	smallBytes int64
	large      []index.Offsets // by the bits in their size, from largeBits on
	errorBytes int64           // the difference that the last measurement found, shared by all records
}

// typicalBytes is the middle of the sizes in large[class].
func typicalBytes(class int) int64 { return 3 << (class + largeBits - 2) }

func (s *sizeEstimate) total() int64 {
	total := s.smallBytes + s.errorBytes
	for class := range s.large {
		total += s.large[class].Count() * typicalBytes(class)
	}
	return total
}

// correct takes the total from a measurement.
func (s *sizeEstimate) correct(total int64) { s.errorBytes += total - s.total() }

func (s *sizeEstimate) add(source int64, sizeBytes int) {
	if sizeBytes < largeBytes {
		s.smallBytes += int64(sizeBytes)
		return
	}
	class := bits.Len(uint(sizeBytes)) - largeBits
	for len(s.large) <= class {
		s.large = append(s.large, index.Offsets{})
	}
	s.large[class].Add(source)
}

// delivered takes a record's size off early, while it is known.
func (s *sizeEstimate) delivered(sizeBytes int) {
	if sizeBytes < largeBytes {
		s.smallBytes = max(s.smallBytes-int64(sizeBytes), 0)
	}
}

// remove drops a record, and is told how many are left.
func (s *sizeEstimate) remove(source int64, delivered bool, left int64) {
	if left == 0 {
		*s = sizeEstimate{}
		return
	}
	s.errorBytes -= s.errorBytes / (left + 1)
	large := false
	for class := range s.large {
		large = large || s.large[class].Remove(source)
		left -= s.large[class].Count()
	}
	if !large && (!delivered || left == 0) {
		s.smallBytes -= s.smallBytes / (left + 1)
	}
}

func (s *sizeEstimate) appendTo(data []byte) (_ []byte, err error) {
	data = index.AppendNumbers(data, s.smallBytes, s.errorBytes, int64(len(s.large)))
	for class := 0; class < len(s.large) && err == nil; class++ {
		data, err = s.large[class].AppendTo(data)
	}
	return data, err
}

func (s *sizeEstimate) decode(d *index.Decoder) {
	s.smallBytes, s.errorBytes, s.large = d.Number(), d.Number(), make([]index.Offsets, d.Count())
	for class := range s.large {
		s.large[class].Decode(d)
	}
}
