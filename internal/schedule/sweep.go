package schedule

import (
	"errors"

	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A sweep frees a schedule topic of which most records are done: it copies the pending
// records to the end, writes a checkpoint, and deletes all that was there before.
// After a failure it continues where it stopped. A new leader starts over, which leaves
// some spare copies.
type sweep struct {
	to        int64 // where the schedule topic ended when it began
	sizeBytes int64 // of the schedule topic then
	begun     bool
	next      int64         // the offset to copy from
	copied    index.Offsets // source offsets; the log may hold a record twice, and it is copied once
	sealed    bool          // the checkpoint is written
}

// scheduleTopicBytes returns the size of the schedule topic from its start.
func (e *engine) scheduleTopicBytes() (int64, error) {
	log := e.scheduleTopic.log
	end := log.End()
	span, err := log.Read(log.StartOffset(), end, 0, false)
	defer span.Release()
	return end.Bytes - span.Start.Bytes, err
}

// trim deletes the log up to the first record that is still needed. It starts a sweep if
// that leaves much more than the pending records take.
func (e *engine) trim(out *outcome) error {
	leader := e.leader
	if leader == nil || !leader.ready {
		return nil
	}
	size, err := e.scheduleTopicBytes()
	if needed := e.neededFrom(); err == nil && size >= e.sweepBytes && needed > e.scheduleTopic.log.StartOffset() {
		if err = e.scheduleTopic.deleteBefore(leader.epoch, needed); err == nil {
			size, err = e.scheduleTopicBytes()
		}
	}
	switch {
	case err != nil:
	case leader.sweep != nil:
		leader.sweep.sizeBytes = min(leader.sweep.sizeBytes, size)
	case e.worthSweeping(size):
		leader.sweep, out.more = &sweep{to: e.scheduleTopic.log.End().Offset, sizeBytes: size}, true
	}
	return err
}

// worthSweeping reports whether each byte that is copied would free at least one other.
func (e *engine) worthSweeping(sizeBytes int64) bool {
	return sizeBytes >= 2*e.sizeEstimate.total()+e.sweepBytes
}

func (e *engine) advanceSweep(out *outcome) error {
	leader := e.leader
	s := leader.sweep
	if s == nil || e.position < max(s.to, leader.written) || e.firstUndecided() < s.to {
		return nil
	}
	if !s.begun && !e.worthSweeping(s.sizeBytes) {
		leader.sweep = nil // what was unread or undecided has turned out to be pending
		return nil
	}
	s.begun = true
	s.next = max(s.next, e.scheduleTopic.log.StartOffset())
	if s.next < s.to {
		out.more = true
		return e.carryForward(s)
	}
	if !s.sealed {
		// A new ledger will not see what cancelled a record while it was being copied.
		err := e.writeCheckpoint()
		s.sealed = err == nil
		return err
	}
	if err := e.scheduleTopic.deleteBefore(leader.epoch, s.to); err != nil {
		return err
	}
	leader.sweep, leader.sweptTo, e.changed, out.more = nil, s.to, true, true
	e.rewindWindow()
	// All that is left is needed, whatever the estimate said, so no sweep follows at once.
	size, err := e.scheduleTopicBytes()
	e.sizeEstimate.correct(size)
	return err
}

// carryForward copies the pending records of one more chunk.
func (e *engine) carryForward(s *sweep) error {
	batches, next, err := e.gather(s)
	if err != nil {
		return err
	}
	for _, p := range batches {
		if err := e.writeOwn(p.Build()); err != nil {
			return err
		}
		for _, source := range p.sources {
			s.copied.Add(source)
		}
	}
	s.next = next
	return nil
}

// A copyBatch is a batch of copies.
type copyBatch struct {
	*batch.Builder
	sources []int64
}

var errGathered = errors.New("there are enough copies for one step")

// gather returns the copies to write next, and the offset at which to go on after them.
func (e *engine) gather(s *sweep) (batches []copyBatch, next int64, err error) {
	var gathered index.Offsets
	now, maxBytes, sizeBytes := e.now(), 4*e.chunkBytes, 0
	take := func(r *batch.Record, found *entry, c *checkpoint) {
		if c != nil || found.at >= s.to || !e.pending.Has(found.source) || e.leader.confirmed.Has(found.source) ||
			s.copied.Has(found.source) || !gathered.Add(found.source) {
			return
		}
		if n := len(batches); n == 0 || batches[n-1].Size()+found.sizeBytes > e.batchBytes {
			batches = append(batches, copyBatch{Builder: newOwnBuilder()})
		}
		p := &batches[len(batches)-1]
		addCopy(p.Builder, r, found, now)
		p.sources, sizeBytes = append(p.sources, found.source), sizeBytes+found.sizeBytes
	}
	next, err = readChunk(e.scheduleTopic.log, s.next, e.goal.end, maxBytes, func(b batch.Batch) error {
		// Copies are not compressed, so those of one chunk may be thousands of times its size.
		if sizeBytes >= maxBytes {
			return errGathered
		} else if err := b.Verify(); err != nil {
			return err
		}
		return e.parser.each(b, s.next, take)
	})
	if errors.Is(err, errGathered) {
		err = nil
	}
	return batches, next, err
}
