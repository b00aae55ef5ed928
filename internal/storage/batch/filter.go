package batch

import (
	"math"
	"slices"
)

// Filter returns a batch of the records that keep accepts, for compaction. It
// calls keep once for each record, in order, under the rules of a loop over
// Records. A deleteHorizon other than -1 becomes the batch's DeleteHorizon.
//
// The result has b's base and last offset, producer, sequence numbers, leader
// epoch and codec, and is b itself if nothing changed. If no record is left it
// is a bare, uncompressed header that keeps b's MaxTimestamp.
func (b Batch) Filter(keep func(Record) bool, deleteHorizon int64) (Batch, error) {
	header := slices.Clone(b[:HeaderSize])
	if deleteHorizon != noTimestamp {
		header.setAttributes(deleteHorizonFlag, deleteHorizonFlag)
		header.setInt64(firstTimestampAt, deleteHorizon)
	}
	filtered := b
	err := b.open(func(c cursor) error {
		// Selecting comes first, because most batches are unchanged and need not be compressed again.
		kept, count, err := selectRecords(c, keep)
		if err != nil || count == b.Count() && slices.Equal(header, b[:HeaderSize]) {
			return err
		}
		if count == 0 {
			header.setAttributes(codecMask, uint16(None))
			header.setInt32(countAt, 0)
			filtered = header
		} else {
			w := newWriter(header, compression{codec: b.Codec()}, len(b), math.MaxInt32)
			for i := 0; c.next(); i++ {
				if kept[i/64]&(1<<(i%64)) != 0 {
					w.add(&c.record)
				}
			}
			if filtered, err = w.finish(); err != nil {
				return err
			}
		}
		filtered.updateChecksum()
		return nil
	})
	if err != nil {
		return nil, err
	}
	return filtered, nil
}

// selectRecords returns one bit for each record, set if keep accepts it, and how many
// are set.
func selectRecords(c cursor, keep func(Record) bool) (kept []uint64, count int32, err error) {
	for i := 0; c.next(); i++ {
		if i%64 == 0 {
			kept = append(kept, 0)
		}
		if keep(c.record) {
			kept[i/64] |= 1 << (i % 64)
			count++
		}
	}
	return kept, count, c.err
}
