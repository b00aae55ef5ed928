package batch

import (
	"encoding/binary"
	"math"
)

// checkFast is the fast path, for what nearly every producer sends: valid records, numbered from 0,
// with no varint over three bytes. It moves a new cursor past the leading records of that kind,
// without building a Record. It never refuses a record: the slow path judges the rest.
func (k *checker) checkFast(c *cursor, maxRecordBytes int) {
	if k.falseAppendTime || c.logAppendTime || c.baseOffset != 0 {
		return
	}
	s := fastCheck{least: math.MaxInt64, most: math.MinInt64, maxRecordBytes: uint64(maxRecordBytes), requireKeys: k.requireKeys}
	s.run(c.data, uint64(max(c.count, 0)))
	earliest, latest := c.firstTimestamp+s.least, c.firstTimestamp+s.most
	if s.seen > 0 && k.earliest <= earliest && earliest <= latest && latest <= k.latest {
		c.at, c.seen, k.maxTimestamp = int(s.at), int32(s.seen), max(k.maxTimestamp, latest)
	}
}

type fastCheck struct {
	maxRecordBytes uint64
	requireKeys    bool

	at, seen    uint64
	least, most int64 // of the timestamps' deltas
}

// zigzagNull is the length of a null key or value, as it is encoded. That of any other
// is twice its size.
const zigzagNull = 1

func (s *fastCheck) run(data []byte, count uint64) {
	for start := uint64(0); s.seen < count; {
		size, at := shortVarint(wordAt(data, start), start)
		end := at + size>>1
		if size&1 != 0 || end > uint64(len(data)) || size>>1 > s.maxRecordBytes {
			return
		}
		time, at := shortVarint(wordAt(data, at+1), at+1)
		offset, at := shortVarint(wordAt(data, at), at)
		if offset != s.seen<<1 {
			return
		}
		key, at := shortVarint(wordAt(data, at), at)
		if key&1 != 0 && (key != zigzagNull || s.requireKeys) {
			return
		}
		at += key >> 1
		value, at := shortVarint(wordAt(data, at), at)
		if at += value >> 1; value&1 != 0 && value != zigzagNull || at >= end {
			return
		}
		delta := int64(time>>1) ^ -int64(time&1)
		if (at+1 != end || data[at] != 0) && !shortHeaders(data, at, end) {
			return
		}
		start = end
		s.at, s.seen, s.least, s.most = end, s.seen+1, min(s.least, delta), max(s.most, delta)
	}
}

// shortHeaders reports whether data[at:end] is valid headers with no varint over three bytes.
func shortHeaders(data []byte, at, end uint64) bool {
	count, at := shortVarint(wordAt(data, at), at)
	for ; count >= 2 && at < end; count -= 2 { // the zigzag encoding doubles the count
		var key, value uint64
		key, at = shortVarint(wordAt(data, at), at)
		at += key >> 1
		value, at = shortVarint(wordAt(data, at), at)
		at += value >> 1
		if key&1 != 0 || value&1 != 0 && value != zigzagNull {
			return false
		}
	}
	return count == 0 && at == end
}

// wordAt returns four bytes. Near the end of data it returns bytes that shortVarint rejects.
func wordAt(data []byte, at uint64) uint64 {
	if at+4 > uint64(len(data)) {
		return math.MaxUint32
	}
	return uint64(binary.LittleEndian.Uint32(data[at : at+4 : at+4]))
}

// shortVarint decodes the word that was read at a position, without undoing the zigzag encoding.
// If the varint has more than three bytes, the next position is far beyond any data.
func shortVarint(word, at uint64) (u, next uint64) {
	u = word & 0x7f
	if word&0x80 == 0 {
		return u, at + 1
	}
	u |= word >> 1 & 0x3f80
	if word&0x8000 == 0 {
		return u, at + 2
	}
	return u | word>>2&0x1fc000, at + 3 + word&0x800000<<32
}
