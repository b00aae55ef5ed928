package schedule

import "github.com/pawlmq/pawl/internal/batch"

// A sweep frees a companion that is mostly done with: it copies the pending
// records to the end, writes a checkpoint, and deletes all that was there before.
// One that is cut short leaves only some spare copies.
type sweep struct {
	to        int64 // where the companion ended when it began
	sizeBytes int64 // of the companion then
	begun     bool
	next      int64   // the offset to copy from
	copied    offsets // source offsets, of which an earlier sweep may have left two copies
	sealed    bool    // the checkpoint is written
}

// companionBytes returns the size of the companion from its start.
func (e *engine) companionBytes() (int64, error) {
	log := e.companion.log
	end := log.End()
	span, err := log.Read(log.StartOffset(), end, 0, false)
	defer span.Release()
	return end.Bytes - span.Start.Bytes, err
}

// trim deletes what no pending record precedes, and starts a sweep if that leaves
// much more than those records take.
func (e *engine) trim(out *outcome) error {
	t := e.term
	if t == nil || !t.ready || t.sweep != nil {
		return nil
	}
	size, err := e.companionBytes()
	if needed := e.neededFrom(); err == nil && size >= e.sweepBytes && needed > e.companion.log.StartOffset() {
		if err = e.companion.deleteBefore(t.epoch, needed); err == nil {
			size, err = e.companionBytes()
		}
	}
	if err == nil && e.worthSweeping(size) {
		t.sweep, out.more = &sweep{to: e.companion.log.End().Offset, sizeBytes: size}, true
	}
	return err
}

// worthSweeping has each byte that is copied free another.
func (e *engine) worthSweeping(sizeBytes int64) bool { return sizeBytes >= 2*e.liveBytes+e.sweepBytes }

func (e *engine) advanceSweep(out *outcome) error {
	t := e.term
	s := t.sweep
	if s == nil || e.position < max(s.to, t.written) || e.firstUndecided() < s.to {
		return nil
	}
	if !s.begun && !e.worthSweeping(s.sizeBytes) {
		t.sweep = nil // what was unread or undecided has turned out to be pending
		return nil
	}
	s.begun = true
	if s.next = max(s.next, e.companion.log.StartOffset()); s.next < s.to {
		out.more = true
		return e.carryForward(s)
	}
	if !s.sealed {
		// A new ledger will not see what cancelled a record while it was being copied.
		err := e.writeCheckpoint()
		s.sealed = err == nil
		return err
	}
	if err := e.companion.deleteBefore(t.epoch, s.to); err != nil {
		return err
	}
	t.sweep, t.sweptTo, e.changed, out.more = nil, s.to, true, true
	e.rewindTerm()
	// All that is left is needed, whatever the estimate said, so no sweep follows at once.
	size, err := e.companionBytes()
	e.liveBytes = size
	return err
}

// carryForward copies the pending records of one more chunk.
func (e *engine) carryForward(s *sweep) error {
	var builders []*batch.Builder
	var sources offsets
	now := e.now()
	next, err := e.readRecords(s.next, e.goal.end, 4*e.chunkBytes, func(r *batch.Record, found *entry) {
		if found.at >= s.to || !e.pending.has(found.source) || e.term.confirmed.has(found.source) ||
			s.copied.has(found.source) || !sources.add(found.source) {
			return
		}
		if n := len(builders); n == 0 || builders[n-1].Size()+found.sizeBytes > e.batchBytes {
			builders = append(builders, newOwnBuilder())
		}
		addCopy(builders[len(builders)-1], r, found, now)
	})
	for i := 0; i < len(builders) && err == nil; i++ {
		err = e.writeOwn(builders[i].Build())
	}
	if err != nil {
		e.term.sweep, e.changed = nil, true // it could not tell which it has copied
		return err
	}
	s.next = next
	s.copied.addAll(&sources)
	return nil
}
