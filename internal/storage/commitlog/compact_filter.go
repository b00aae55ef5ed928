package commitlog

import "github.com/pawlmq/pawl/internal/storage/batch"

// filter returns what is to be kept of a batch, or nil. It must see the batches in
// order, from the log's first.
func (c *compaction) filter(b batch.Batch, aborted bool) (kept batch.Batch, err error) {
	switch {
	case b.BaseOffset() >= c.to:
		return b, nil
	case b.Control():
		kept, err = c.filterMarker(b)
	case aborted:
		kept, err = b.Filter(dropRecord, unknown)
	default:
		kept, err = c.filterRecords(b)
	}
	if err != nil || kept.Count() == 0 && !c.neededEmpty(b) {
		return nil, err
	}
	if b.Transactional() && !b.Control() {
		c.hasBatches[b.ProducerID()] = true
	}
	return kept, nil
}

func keepRecord(batch.Record) bool { return true }
func dropRecord(batch.Record) bool { return false }

// neededEmpty reports whether a batch's header must outlive its records: to carry
// its producer's epoch and sequence to a replica or a rebuild, or to lead a
// consumer to the end of the compacted range.
func (c *compaction) neededEmpty(b batch.Batch) bool {
	if b.LastOffset()+1 == c.inputs[len(c.inputs)-1].next {
		return true
	}
	last, ok := c.lastWrites[b.ProducerID()]
	if b.Control() {
		return ok && last.from == never && last.epoch == b.ProducerEpoch()
	}
	return ok && b.LastOffset() >= last.from
}

// filterMarker treats a marker like a tombstone once its transaction has no batch
// left.
func (c *compaction) filterMarker(b batch.Batch) (batch.Batch, error) {
	spent := !c.hasBatches[b.ProducerID()]
	delete(c.hasBatches, b.ProducerID())
	if !spent || b.Count() == 0 {
		return b, nil
	}
	if horizon, ok := b.DeleteHorizon(); ok && c.hasPassed(horizon) && c.mayDropMarkers {
		c.removedTo = b.LastOffset() + 1
		return b.Filter(dropRecord, unknown)
	}
	return c.withHorizon(b)
}

func (c *compaction) filterRecords(b batch.Batch) (batch.Batch, error) {
	horizon, ok := b.DeleteHorizon()
	expired, hasTombstones := ok && c.hasPassed(horizon), false
	kept, err := b.Filter(func(r batch.Record) bool {
		if r.Offset >= c.to {
			return true
		}
		if r.Key == nil || r.Offset < c.latest[string(r.Key)] {
			return false
		} else if r.Value == nil && expired {
			c.removedTo = r.Offset + 1
			return false
		}
		hasTombstones = hasTombstones || r.Value == nil
		return true
	}, unknown)
	// A horizon covers the whole batch, so it must wait until all of the batch's
	// tombstones have done their work.
	if err != nil || !hasTombstones || b.LastOffset() >= c.to {
		return kept, err
	}
	return c.withHorizon(kept)
}

func (c *compaction) hasPassed(horizon int64) bool {
	return c.log.horizonHasPassed(horizon, c.config.DeleteRetentionMs, c.now)
}

// withHorizon gives a batch a delete horizon unless it has one, and has a pass
// fall due then.
func (c *compaction) withHorizon(b batch.Batch) (_ batch.Batch, err error) {
	horizon, ok := b.DeleteHorizon()
	if !ok {
		horizon = c.now + min(max(c.config.DeleteRetentionMs, 0), never-c.now)
		b, err = b.Filter(keepRecord, horizon)
	}
	c.nextHorizon = min(c.nextHorizon, horizon)
	return b, err
}
