package batch

import "math"

// skim is a short cut through checker.all for what nearly every producer sends: sound
// records, numbered from 0. It builds no Record. If it reports false it has decided
// nothing, and the long way says what is wrong, if anything is.
func (k *checker) skim(c *cursor, maxRecordBytes int) bool {
	if k.falseAppendTime || c.logAppendTime || c.baseOffset != 0 || c.count <= 0 {
		return false
	}
	least, most, ok := skimRecords(c.data, uint(c.count), uint(maxRecordBytes), k.requireKeys)
	earliest, latest := c.firstTimestamp+least, c.firstTimestamp+most
	if !ok || earliest > latest || earliest < k.earliest || latest > k.latest {
		return false
	}
	k.maxTimestamp = max(k.maxTimestamp, latest)
	return true
}

// zigzagNull is the length of a null key or value, as it is encoded. That of any other
// is twice its size.
const zigzagNull = 1

// skimRecords returns the range of the records' timestamp deltas.
func skimRecords(data []byte, count, maxRecordBytes uint, requireKeys bool) (least, most int64, ok bool) {
	least, most = math.MaxInt64, math.MinInt64
	for index := range count {
		size, at := shortVarint(data, 0)
		end := at + size>>1
		if size&1 != 0 || end > uint(len(data)) || size>>1 > maxRecordBytes {
			return 0, 0, false
		}
		record := data[:end]
		data = data[end:]
		time, at := shortVarint(record, at+1)
		delta := int64(time>>1) ^ -int64(time&1)
		least, most = min(least, delta), max(most, delta)
		offset, at := shortVarint(record, at)
		if offset != index<<1 {
			return 0, 0, false
		}
		key, at := shortVarint(record, at)
		if key&1 != 0 && (key != zigzagNull || requireKeys) {
			return 0, 0, false
		}
		value, at := shortVarint(record, at+key>>1)
		if at += value >> 1; value&1 != 0 && value != zigzagNull || at >= end {
			return 0, 0, false
		}
		if (at+1 != end || record[at] != 0) && !validHeaders(record[at:]) {
			return 0, 0, false
		}
	}
	return least, most, len(data) == 0
}

// pastAll is beyond any data, and stays so when a short varint is added to it.
const pastAll = math.MaxInt + 1

// shortVarint reads up to four bytes, and leaves the zigzag in. It fails with pastAll.
func shortVarint(data []byte, at uint) (u, next uint) {
	for shift := uint(0); at < uint(len(data)) && shift < 28; shift += 7 {
		b := uint(data[at])
		at++
		if u |= b & 0x7f << (shift & 31); b < 0x80 {
			return u, at
		}
	}
	return 0, pastAll
}
