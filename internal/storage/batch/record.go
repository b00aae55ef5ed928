package batch

import (
	"encoding/binary"
	"iter"
	"math"
	"math/bits"
	"slices"
)

// Record is one record of a batch. A nil Key or Value is null, which is not the
// same as empty.
type Record struct {
	Offset, Timestamp int64
	Key, Value        []byte

	headers []byte // as encoded, with their count in front
}

// Header is one of a record's headers. A nil Value is null.
type Header struct {
	Key   string
	Value []byte
}

// Headers yields the record's headers in order.
func (r Record) Headers() iter.Seq[Header] {
	return func(yield func(Header) bool) {
		for key, value := range r.HeaderFields() {
			if !yield(Header{string(key), value}) {
				return
			}
		}
	}
}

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

// Records yields the records, with absolute offsets and timestamps, and stops
// after an error. A record's slices are valid only during its step.
//
// A loop over a compressed batch holds one of the few decompression slots, so
// its body must not read another compressed batch, nor wait for anything that
// does.
func (b Batch) Records() iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		err := b.open(func(c cursor) error {
			for c.next() && yield(c.record, nil) {
				continue
			}
			return c.err
		})
		if err != nil {
			yield(Record{}, err)
		}
	}
}

// open calls use with a cursor before the first record, decompressing the
// records for the length of the call if it must.
func (b Batch) open(use func(cursor) error) error { return b.openWithin(nil, use) }

// openWithin is open for a batch whose decompression counts against an allowance.
func (b Batch) openWithin(allowance *Allowance, use func(cursor) error) error {
	c := cursor{
		data:           b[HeaderSize:],
		count:          b.Count(),
		baseOffset:     b.BaseOffset(),
		firstTimestamp: b.firstTimestamp(),
		maxTimestamp:   b.MaxTimestamp(),
		logAppendTime:  b.LogAppendTime(),
	}
	if b.Codec() == None {
		return use(c)
	}
	return withWorkspace(func(w *workspace) (err error) {
		if c.data, err = w.decompress(b.Codec(), batchMagic, b[HeaderSize:], allowance); err != nil {
			return err
		}
		return use(c)
	})
}

// cursor steps through uncompressed records, checking the structure of each. A
// copy of a cursor goes on from the same place.
type cursor struct {
	record    Record // the current one
	sizeBytes int    // of record, without its length prefix
	err       error  // why next returned false, unless it reached the end

	data                                     []byte
	at                                       int
	seen, count                              int32
	baseOffset, firstTimestamp, maxTimestamp int64
	logAppendTime                            bool
}

func (c *cursor) next() bool {
	if c.seen >= c.count || c.at >= len(c.data) {
		if c.seen != c.count || c.at != len(c.data) {
			c.err = invalid("batch claims %d records, but holds %d and then %d more bytes", c.count, c.seen, len(c.data)-c.at)
		}
		return false
	}
	size, at := varint(c.data, c.at, 32)
	body, end := take(c.data, at, size)
	if len(body) == 0 {
		c.err = invalid("record %d has a length that does not fit its batch", c.seen)
		return false
	}
	r := &c.record
	timestampDelta, at := varint(body, 1, 64) // byte 0 is the attributes, which have no use
	offsetDelta, at := varint(body, at, 32)
	size, at = varint(body, at, 32)
	r.Key, at = take(body, at, size)
	size, at = varint(body, at, 32)
	r.Value, at = take(body, at, size)
	if at >= len(body) || string(body[at:]) != "\x00" && !validHeaders(body[at:]) {
		c.err = invalid("the fields of record %d do not add up to its %d bytes", c.seen, len(body))
		return false
	}
	r.headers = body[at:]
	r.Offset = c.baseOffset + offsetDelta
	r.Timestamp = c.firstTimestamp + timestampDelta
	if c.logAppendTime {
		r.Timestamp = c.maxTimestamp
	}
	c.at, c.sizeBytes = end, len(body)
	c.seen++
	return true
}

func validHeaders(data []byte) bool {
	count, at := varint(data, 0, 32)
	for ; count > 0; count-- {
		var key []byte
		if key, at = field(data, at); key == nil {
			return false
		}
		_, at = field(data, at)
	}
	return count == 0 && at == len(data)
}

// The readers below take a position in data and return the next one. On an error they
// return the position nowhere, at which every later read fails too. So one check after
// several reads covers them all.
const nowhere = math.MaxInt

// varint reads a zigzag number of at most maxBits. It and take are most of
// the cost of a produce, and are kept small enough to be inlined.
func varint(data []byte, at int, maxBits uint) (int64, int) {
	var u uint64
	for shift := uint(0); uint(at) < uint(len(data)) && shift < maxBits; shift += 7 {
		b := uint64(data[at])
		at++
		u |= b & 0x7f << (shift & 63)
		if b>>min(7, maxBits-shift) == 0 {
			return int64(u>>1 ^ -(u & 1)), at
		}
	}
	return 0, nowhere
}

// take reads size bytes. A negative size means null.
func take(data []byte, at int, size int64) ([]byte, int) {
	if size < 0 {
		return nil, at
	}
	if int(size) > len(data)-at {
		return nil, nowhere
	}
	end := at + int(size)
	return data[at:end:end], end
}

// field reads a length and that many bytes.
func field(data []byte, at int) ([]byte, int) {
	size, at := varint(data, at, 32)
	return take(data, at, size)
}

// fieldLength returns the length prefix of a key or value, which is -1 for null.
func fieldLength(data []byte) int64 {
	if data == nil {
		return -1
	}
	return int64(len(data))
}

func varintSize(v int64) int {
	zigzag := uint64(v<<1 ^ v>>63)
	return (bits.Len64(zigzag|1) + 6) / 7
}
