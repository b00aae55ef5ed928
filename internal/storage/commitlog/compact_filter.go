package commitlog

import (
	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
)

// compactionRules are what one pass of compaction goes by. They do not change once it has marked the records.
type compactionRules struct {
	to         int64            // the end of the pass, between two batches; everything from there on is kept
	dropped    roaring64.Bitmap // the offsets of the records that are superseded or have no key
	tombstones roaring64.Bitmap // the offsets of the tombstones that are the last of their keys
	lastWrites map[int64]producer.LastWrite
	// mayDropMarkers is false while a reader may hold an old segment with an aborted transaction's
	// records, and be about to ask which they are.
	mayDropMarkers bool
	newHorizon     int64 // for the batches that get a delete horizon in this pass
	hasPassed      func(horizon int64) bool
}

// A compactionFilter applies the rules to batches, which it must see in order. It has no lock, clock or I/O.
type compactionFilter struct {
	*compactionRules
	nextDropped, nextTombstone roaring64.IntPeekable64

	hasBatches  map[int64]bool // the producers whose current transaction has kept a batch
	nextHorizon int64          // the earliest delete horizon of what was kept
	removedTo   int64          // the offset after the last tombstone or marker that was dropped
}

// newFilter takes the hasBatches of a filter that has seen all the earlier batches.
func (r *compactionRules) newFilter(hasBatches map[int64]bool) *compactionFilter {
	return &compactionFilter{
		compactionRules: r, nextDropped: r.dropped.Iterator(), nextTombstone: r.tombstones.Iterator(),
		hasBatches: hasBatches, nextHorizon: never,
	}
}

// A verdict says what becomes of a batch.
type verdict struct {
	removed         bool  // not even its header stays
	count           int32 // of the records that stay
	dropsTombstones bool
	horizon         int64 // the delete horizon that it gets, or unknown
}

func (v verdict) changes(b batch.Batch) bool {
	return v.removed || v.count != b.Count() || v.horizon != unknown
}

// apply returns what is to be kept of a batch, or nil.
func (f *compactionFilter) apply(b batch.Batch, aborted bool) (batch.Batch, error) {
	v := f.judge(b, aborted)
	if v.removed {
		return nil, nil
	} else if !v.changes(b) {
		return b, nil
	}
	return b.Filter(func(r batch.Record) bool {
		return v.count > 0 && !f.dropped.Contains(uint64(r.Offset)) && (r.Value != nil || !v.dropsTombstones)
	}, v.horizon)
}

// judge reads only the batch's header.
func (f *compactionFilter) judge(b batch.Batch, aborted bool) verdict {
	v := verdict{count: b.Count(), horizon: unknown}
	switch {
	case b.BaseOffset() >= f.to:
		return v
	case b.Control():
		f.judgeMarker(b, &v)
	case aborted:
		v.count = 0
	default:
		f.judgeRecords(b, &v)
	}
	v.removed = v.count == 0 && !f.needsHeader(b)
	if !v.removed && b.Transactional() && !b.Control() {
		f.hasBatches[b.ProducerID()] = true
	}
	return v
}

// needsHeader reports whether a batch's header must outlive its records. It may carry its producer's
// epoch and sequence to a replica or a rebuild, or lead a consumer to the end of the compacted range.
func (f *compactionFilter) needsHeader(b batch.Batch) bool {
	if b.LastOffset()+1 == f.to {
		return true
	}
	last, ok := f.lastWrites[b.ProducerID()]
	if b.Control() {
		return ok && last.From == never && last.Epoch == b.ProducerEpoch()
	}
	return ok && b.LastOffset() >= last.From
}

// judgeMarker treats a marker like a tombstone once its transaction has no batch left.
func (f *compactionFilter) judgeMarker(b batch.Batch, v *verdict) {
	needed := f.hasBatches[b.ProducerID()]
	delete(f.hasBatches, b.ProducerID())
	switch {
	case needed || b.Count() == 0:
	case f.expired(b) && f.mayDropMarkers:
		v.count, f.removedTo = 0, b.LastOffset()+1
	default:
		f.awaitHorizon(b, v)
	}
}

func (f *compactionFilter) judgeRecords(b batch.Batch, v *verdict) {
	dropped, _ := offsetsIn(b, f.nextDropped)
	v.count -= dropped
	switch tombstones, last := offsetsIn(b, f.nextTombstone); {
	case tombstones == 0:
	case f.expired(b):
		v.count, v.dropsTombstones, f.removedTo = v.count-tombstones, true, last+1
	default:
		f.awaitHorizon(b, v)
	}
}

// offsetsIn moves through a set to the end of a batch. It counts the batch's offsets in the set, and returns the last.
func offsetsIn(b batch.Batch, set roaring64.IntPeekable64) (count int32, last int64) {
	set.AdvanceIfNeeded(uint64(b.BaseOffset()))
	for end := uint64(b.LastOffset()); set.HasNext() && set.PeekNext() <= end; count++ {
		last = int64(set.Next())
	}
	return count, last
}

func (f *compactionFilter) expired(b batch.Batch) bool {
	horizon, ok := b.DeleteHorizon()
	return ok && f.hasPassed(horizon)
}

// awaitHorizon gives a batch a delete horizon unless it has one, and has a pass fall due at that time.
func (f *compactionFilter) awaitHorizon(b batch.Batch, v *verdict) {
	horizon, ok := b.DeleteHorizon()
	if !ok {
		horizon, v.horizon = f.newHorizon, f.newHorizon
	}
	f.nextHorizon = min(f.nextHorizon, horizon)
}
