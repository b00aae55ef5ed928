package batch

import (
	"iter"
	"slices"
)

// HeaderFields yields the key and value of each header, and copies neither.
func (r *Record) HeaderFields() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		count, at := varint(r.headers, 0, 32)
		for range count {
			var key, value []byte
			key, at = field(r.headers, at)
			value, at = field(r.headers, at)
			if !yield(key, value) {
				return
			}
		}
	}
}

// Clone returns a record that stays valid after the loop that yielded r.
func (r *Record) Clone() Record {
	return Record{r.Offset, r.Timestamp, slices.Clone(r.Key), slices.Clone(r.Value), slices.Clone(r.headers)}
}

// StampAppendTime makes now the LogAppendTime of all the batch's records.
func (b Batch) StampAppendTime(now int64) {
	if b.stamp(now, &Rules{LogAppendTime: true, Now: now}) {
		b.seal()
	}
}
