package commitlog

import (
	"cmp"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Damaged reports whether the log is known to have batches that cannot be read.
func (h *healer) Damaged() bool {
	st := h.state
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.damagedTail != nil ||
		slices.ContainsFunc(st.segments, func(s *segment.Segment) bool { return len(s.Suspect.Damaged(st.start)) > 0 })
}

// DamagedTail returns why nothing can be read from End on, if recovery found a damaged tail: damage in
// batches that were durable. Such a log has Failed.
func (h *healer) DamagedTail() error {
	if h.state.damagedTail == nil {
		return nil
	}
	return h.state.storageError("recovering", h.state.failure)
}

// KnownEnd is the offset of End, or how far a log with a DamagedTail is known to have reached.
func (h *healer) KnownEnd() int64 {
	if tail := h.state.damagedTail; tail != nil {
		return tail.knownEnd
	}
	return h.state.End().Offset
}

// Recheck verifies the batches that Read would give, even if this process wrote or verified them. It
// is for when their reader may have found them damaged.
func (h *healer) Recheck(offset int64, maxBytes int) error {
	st := h.state
	span, err := h.reader.Read(offset, st.End(), maxBytes, true)
	if err != nil || span.size == 0 {
		return err
	}
	defer span.Release()
	st.mu.Lock()
	v := st.view(span.segment)
	st.mu.Unlock()
	defer v.Release()
	return st.storageError("checking", h.verifier.Recheck(&v, span.position, span.position+span.size))
}

// ReadVerified is the Source that this log is to other replicas. It verifies the batches again, since
// the other replica may have got its damage from here.
func (h *healer) ReadVerified(offset int64, maxBytes int) (Copies, error) {
	if offset >= h.state.End().Offset {
		return Copies{}, h.DamagedTail()
	}
	if err := h.Recheck(offset, maxBytes); err != nil {
		return Copies{}, err
	}
	span, err := h.reader.Read(offset, h.state.End(), maxBytes, true)
	if err != nil {
		return Copies{}, err
	}
	defer span.Release()
	batches, err := span.AppendTo(nil)
	return Copies{batches, h.state.Removals().To}, err
}

// A Scrub reads all of one log again, a step at a time, to find damage that no reader has met. It
// rebuilds the tables that are damaged. It holds nothing between steps.
type Scrub struct {
	healer  *healer
	end     int64            // of the log when the scrub began, so that the scrub ends
	segment *segment.Segment // that at is in; compaction or a truncation may replace it
	at      segment.Boundary
}

// Scrub starts a scrub.
func (h *healer) Scrub() *Scrub { return &Scrub{healer: h, end: h.state.End().Offset} }

// Step reads about maxBytes, or a segment's tables if they are larger. It returns how much it read,
// and whether there is more. After an error it goes on with the next segment.
func (s *Scrub) Step(maxBytes int64) (readBytes int64, more bool, err error) {
	st, vf := s.healer.state, s.healer.verifier
	st.mu.Lock()
	left := st.segmentsFrom(max(s.at.Offset, st.start))
	if st.closed || len(left) == 0 || s.at.Offset >= s.end {
		st.mu.Unlock()
		return 0, false, nil
	}
	v := st.view(left[0])
	st.mu.Unlock()
	defer v.Release()

	if v.Segment != s.segment {
		s.segment, s.at = v.Segment, v.Start()
		readBytes, err = v.Index.WrittenBytes()+v.Aborted.WrittenBytes(), s.scrubTables(v)
	}
	vf.lock.Lock()
	reached, verifyErr := vf.verify(&v, s.at, s.at.Position+maxBytes)
	vf.lock.Unlock()
	readBytes += reached.Position - s.at.Position
	s.at = reached
	if verifyErr != nil || reached.Position >= v.Size {
		s.at.Offset = v.Next
	}
	st.store.health.scrubbedBytes.Add(readBytes)
	// The segment or the log may have been closed meanwhile.
	return readBytes, true, st.storageError("scrubbing", vfs.Ignore(cmp.Or(verifyErr, err), filecache.ErrClosed))
}

func (s *Scrub) scrubTables(v segment.View) error {
	err := v.Index.Verify()
	if IsDamage(err) {
		err = s.healer.tables.repairIndex(&v)
	}
	return cmp.Or(err, s.healer.tables.withAborted(&v, v.Aborted.Verify))
}

// ScrubCheckpoint reads the checkpoint file again, and replaces it if it is damaged.
func (s *Store) ScrubCheckpoint() error {
	w := &s.checkpoints
	w.lock.Lock()
	defer w.lock.Unlock()
	_, cause := checkpoint.Read(s.fs, s.pathOf(checkpointName))
	if !IsDamage(cause) {
		return s.storageError("scrubbing the checkpoint", cause)
	}
	w.file.Stale = true
	if err := w.commit(); err != nil {
		return s.storageError("replacing a damaged checkpoint", err)
	}
	s.noteRebuilt(cause)
	return nil
}
