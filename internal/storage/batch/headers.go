package batch

import (
	"encoding/binary"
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

// Clone returns a record that stays valid after the loop that yielded r. It has
// only the headers whose keys keep accepts.
func (r *Record) Clone(keep func(key []byte) bool) Record {
	var count int64
	var fields []byte
	for key, value := range r.HeaderFields() {
		if keep(key) {
			fields = append(binary.AppendVarint(fields, int64(len(key))), key...)
			fields = append(binary.AppendVarint(fields, fieldLength(value)), value...)
			count++
		}
	}
	headers := noHeaders
	if count > 0 {
		headers = append(binary.AppendVarint(make([]byte, 0, varintSize(count)+len(fields)), count), fields...)
	}
	return Record{r.Offset, r.Timestamp, slices.Clone(r.Key), slices.Clone(r.Value), headers}
}

// StampAppendTime makes now the LogAppendTime of all the batch's records.
func (b Batch) StampAppendTime(now int64) {
	if b.stamp(now, &Rules{LogAppendTime: true, Now: now}) {
		b.seal()
	}
}
