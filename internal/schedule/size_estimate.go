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

func (w *sizeEstimate) total() int64 {
	total := w.smallBytes + w.errorBytes
	for class := range w.large {
		total += w.large[class].Count() * typicalBytes(class)
	}
	return total
}

// correct takes the total from a measurement.
func (w *sizeEstimate) correct(total int64) { w.errorBytes += total - w.total() }

func (w *sizeEstimate) add(source int64, sizeBytes int) {
	if sizeBytes < largeBytes {
		w.smallBytes += int64(sizeBytes)
		return
	}
	class := bits.Len(uint(sizeBytes)) - largeBits
	for len(w.large) <= class {
		w.large = append(w.large, index.Offsets{})
	}
	w.large[class].Add(source)
}

// delivered takes a record's size off early, while it is known.
func (w *sizeEstimate) delivered(sizeBytes int) {
	if sizeBytes < largeBytes {
		w.smallBytes = max(w.smallBytes-int64(sizeBytes), 0)
	}
}

// remove drops a record, and is told how many are left.
func (w *sizeEstimate) remove(source int64, delivered bool, left int64) {
	if left == 0 {
		*w = sizeEstimate{}
		return
	}
	w.errorBytes -= w.errorBytes / (left + 1)
	large := false
	for class := range w.large {
		large = large || w.large[class].Remove(source)
		left -= w.large[class].Count()
	}
	if !large && (!delivered || left == 0) {
		w.smallBytes -= w.smallBytes / (left + 1)
	}
}

func (w *sizeEstimate) appendTo(data []byte) (_ []byte, err error) {
	data = index.AppendNumbers(data, w.smallBytes, w.errorBytes, int64(len(w.large)))
	for class := 0; class < len(w.large) && err == nil; class++ {
		data, err = w.large[class].AppendTo(data)
	}
	return data, err
}

func (w *sizeEstimate) decode(d *index.Decoder) {
	w.smallBytes, w.errorBytes, w.large = d.Number(), d.Number(), make([]index.Offsets, d.Count())
	for class := range w.large {
		w.large[class].Decode(d)
	}
}
