package commitlog

import (
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
)

// A compactionFilter decides what one pass of compaction keeps. It has no lock, clock or I/O.
type compactionFilter struct {
	to  int64 // the offset from which on everything is kept
	end int64 // the end of the pass's last segment
	// latest has the last offset of each key in the dirty range. Keys are kept whole, not hashed, so
	// that two are never confused.
	latest     map[string]int64
	lastWrites map[int64]producer.LastWrite
	// mayDropMarkers is false while a reader may hold an old segment with an aborted transaction's
	// records, and be about to ask which they are.
	mayDropMarkers bool
	newHorizon     int64 // for the batches that get a delete horizon in this pass
	hasPassed      func(horizon int64) bool

	hasBatches  map[int64]bool // the producers whose current transaction has kept a batch
	nextHorizon int64          // the earliest delete horizon of what was kept
	removedTo   int64          // the offset after the last tombstone or marker that was dropped
}

// apply returns what is to be kept of a batch, or nil. It must see the batches in order, from the log's first.
func (f *compactionFilter) apply(b batch.Batch, aborted bool) (kept batch.Batch, err error) {
	switch {
	case b.BaseOffset() >= f.to:
		return b, nil
	case b.Control():
		kept, err = f.filterMarker(b)
	case aborted:
		kept, err = b.Filter(dropRecord, unknown)
	default:
		kept, err = f.filterRecords(b)
	}
	if err != nil || kept.Count() == 0 && !f.needsHeader(b) {
		return nil, err
	}
	if b.Transactional() && !b.Control() {
		f.hasBatches[b.ProducerID()] = true
	}
	return kept, nil
}

func keepRecord(batch.Record) bool { return true }
func dropRecord(batch.Record) bool { return false }

// needsHeader reports whether a batch's header must outlive its records. It may carry its producer's
// epoch and sequence to a replica or a rebuild, or lead a consumer to the end of the compacted range.
func (f *compactionFilter) needsHeader(b batch.Batch) bool {
	if b.LastOffset()+1 == f.end {
		return true
	}
	last, ok := f.lastWrites[b.ProducerID()]
	if b.Control() {
		return ok && last.From == never && last.Epoch == b.ProducerEpoch()
	}
	return ok && b.LastOffset() >= last.From
}

// filterMarker treats a marker like a tombstone once its transaction has no batch left.
func (f *compactionFilter) filterMarker(b batch.Batch) (batch.Batch, error) {
	needed := f.hasBatches[b.ProducerID()]
	delete(f.hasBatches, b.ProducerID())
	if needed || b.Count() == 0 {
		return b, nil
	}
	if horizon, ok := b.DeleteHorizon(); ok && f.hasPassed(horizon) && f.mayDropMarkers {
		f.removedTo = b.LastOffset() + 1
		return b.Filter(dropRecord, unknown)
	}
	return f.withHorizon(b)
}

func (f *compactionFilter) filterRecords(b batch.Batch) (batch.Batch, error) {
	horizon, ok := b.DeleteHorizon()
	expired, hasTombstones := ok && f.hasPassed(horizon), false
	kept, err := b.Filter(func(r batch.Record) bool {
		switch {
		case r.Offset >= f.to:
			return true
		case r.Key == nil || r.Offset < f.latest[string(r.Key)]:
			return false
		case r.Value == nil && expired:
			f.removedTo = r.Offset + 1
			return false
		}
		hasTombstones = hasTombstones || r.Value == nil
		return true
	}, unknown)
	// A horizon covers the whole batch, so it must wait until a pass has covered all the batch's tombstones.
	if err != nil || !hasTombstones || b.LastOffset() >= f.to {
		return kept, err
	}
	return f.withHorizon(kept)
}

// withHorizon gives a batch a delete horizon unless it has one, and has a pass fall due at that time.
func (f *compactionFilter) withHorizon(b batch.Batch) (_ batch.Batch, err error) {
	horizon, ok := b.DeleteHorizon()
	if !ok {
		horizon = f.newHorizon
		b, err = b.Filter(keepRecord, horizon)
	}
	f.nextHorizon = min(f.nextHorizon, horizon)
	return b, err
}
