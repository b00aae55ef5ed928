package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The cleaner removes records from a log: by retention, by DeleteRecords and by compaction.
type cleaner struct {
	state      *logState
	durability *durability
	tables     *tables
	appendLock iolock.Mutex // the appender's, which is needed to roll

	lock        iolock.Mutex // held while segments are rewritten; it guards pausedUntil
	pausedUntil int64        // the end of the pause after a failed compaction
}

// DeleteBefore moves the log start offset forward, durably, and deletes the segments that are wholly
// before it. It first syncs the whole log, whatever the options say. An offset past the end is
// OFFSET_OUT_OF_RANGE. An offset that is not past the start changes nothing.
func (cl *cleaner) DeleteBefore(offset int64) error {
	if err := cl.AdvanceStart(offset); err != nil {
		return err
	}
	cl.DeleteObsolete()
	return nil
}

// AdvanceStart is the first half of DeleteBefore: it leaves the segments' files in place.
func (cl *cleaner) AdvanceStart(offset int64) error {
	st := cl.state
	var refusal error
	err := cl.moveStart(func() int64 {
		if offset > st.end.Offset {
			refusal = st.outOfRange(offset)
			return st.start
		}
		return offset
	})
	return cmp.Or(refusal, st.storageError("deleting records from", err))
}

// DeleteObsolete is the second half of DeleteBefore. It takes long if the files are large.
func (cl *cleaner) DeleteObsolete() {
	if err := cl.deleteObsolete(); err != nil {
		cl.state.store.options.Logger.Warn("deleting a segment failed, and will be tried again",
			"log", cl.state.name, "error", err)
	}
}

// Maintain applies retention to the segments below limit, which is the high watermark or any lower
// offset. It also expires producers, and deletes the segments whose last readers have left. It does
// no I/O when nothing is due.
func (cl *cleaner) Maintain(now, limit int64) error {
	st := cl.state
	st.mu.Lock()
	if st.writable() != nil {
		st.mu.Unlock()
		return nil //nolint:nilerr // the failure was reported when it happened, and nothing is due in a closed log
	}
	st.producers.DropStable(limit)
	st.producers.Shrink(st.savedVersion)
	if st.producers.Expire(now, st.config.ProducerExpirationMs, st.store.options.Age) {
		st.changed()
	}
	cl.correctSegmentTimes(now)
	start := func() int64 { return cl.retainedFrom(now, limit) }
	moved, obsolete := start() > st.start, len(st.obsolete) > 0
	// A compaction whose checkpoint failed has left its inputs behind.
	unrecorded := slices.ContainsFunc(st.obsolete, func(s *segment.Segment) bool { return s.ObsoleteAt > st.savedVersion })
	st.mu.Unlock()

	var err error
	if moved {
		err = cl.moveStart(start)
	}
	if unrecorded {
		err = errors.Join(err, cl.durability.checkpoint())
	}
	if moved || obsolete {
		err = errors.Join(err, cl.deleteObsolete())
	}
	return st.storageError("applying retention to", vfs.Ignore(err, filecache.ErrClosed))
}

// retainedFrom returns the log start offset that retention asks for. The caller holds state.mu.
func (cl *cleaner) retainedFrom(now, limit int64) int64 {
	st := cl.state
	c, start, size := &st.config, st.start, st.sizeBytes()
	if !c.Delete {
		return start
	}
	for _, s := range st.segments {
		tooBig := c.RetentionBytes >= 0 && size-s.Size >= c.RetentionBytes
		tooOld := c.RetentionMs >= 0 && (s.Size == 0 || cl.segmentAge(s, now) > c.RetentionMs)
		if s.Next > limit || !tooBig && !tooOld {
			break
		}
		start, size = max(start, s.Next), size-s.Size
	}
	return start
}

func (cl *cleaner) age(timestamp, now int64) int64 { return cl.state.store.options.Age(timestamp, now) }

// tooFarAhead reports whether a producer would now be refused that timestamp. It was made or accepted
// by a clock that was ahead, and must not switch retention off.
func (c *Config) tooFarAhead(timestamp, now int64) bool { return timestamp-now > c.TimestampAfterMaxMs }

// lastTime returns what a segment's age is counted from. The caller holds state.mu.
func (cl *cleaner) lastTime(s *segment.Segment, now int64) int64 {
	switch {
	case s.MaxTimestamp >= 0 && !cl.state.config.tooFarAhead(s.MaxTimestamp, now):
		return s.MaxTimestamp
	case s.AppendedAt >= 0:
		return s.AppendedAt
	}
	return now
}

// segmentAge returns the age of a segment's newest record. The caller holds state.mu.
func (cl *cleaner) segmentAge(s *segment.Segment, now int64) int64 {
	last := cl.lastTime(s, now)
	age := cl.age(last, now)
	// All the times in a period that the node's clock jumped over have the same age. A producer's
	// timestamp falls in such a period if that clock is ahead, and then the time of the append tells more.
	if jumpedOver := cl.age(last-1, now) == age; jumpedOver && s.AppendedAt != unknown {
		age = min(age, cl.age(s.AppendedAt, now))
	}
	return age
}

// correctSegmentTimes gives the present time to the segments that depend on a time of the broker's,
// and have none or one in the future. Recovery, for example, has no clock. The caller holds state.mu.
func (cl *cleaner) correctSegmentTimes(now int64) {
	st := cl.state
	for _, s := range st.segments {
		needed := s.Size > 0 && (s.MaxTimestamp < 0 || st.config.tooFarAhead(s.MaxTimestamp, now))
		if needed && (s.AppendedAt == unknown || s.AppendedAt > now) {
			s.AppendedAt = now
			st.changed()
		}
		if st.config.tooFarAhead(s.FirstTime, now) { // or the segment would never roll by time
			s.FirstTime = now
			st.changed()
		}
	}
}

var errUnrecorded = errors.New("the producers of the records to be deleted cannot be recorded first")

// moveStart moves the log start offset, durably. It calls to with state.mu held, once no truncation
// can outdate the answer.
func (cl *cleaner) moveStart(to func() int64) error {
	err := cl.tryMoveStart(to)
	if !errors.Is(err, errUnrecorded) {
		return err
	}
	// The segments that the last checkpoint covers can go, and that may make room for the next checkpoint.
	recorded := func() int64 {
		if rest := cl.state.segmentsFrom(cl.state.savedEnd); len(rest) > 0 {
			return min(to(), rest[0].Base)
		}
		return to()
	}
	if cl.tryMoveStart(recorded) != nil || cl.deleteObsolete() != nil {
		return err
	}
	return cl.tryMoveStart(to)
}

func (cl *cleaner) tryMoveStart(to func() int64) error {
	st, d := cl.state, cl.durability
	d.checkpointLock.Lock()
	defer d.checkpointLock.Unlock()
	st.mu.Lock()
	offset, old, err := to(), st.start, st.writable()
	// Recovery could not replay batches that are about to go, nor batches after a gap.
	needsCheckpoint := offset > st.savedEnd && offset >= st.segments[0].Next || st.hasUnsavedGap()
	losesProducers := st.producers.WroteTo() > st.savedEnd || st.hasUnsavedGap()
	st.mu.Unlock()
	if err != nil || offset <= old {
		return err
	}
	// The later records may be why the earlier ones can go: they may be copies of them, for example.
	if err := d.flushAll(); err != nil {
		return err
	}
	if needsCheckpoint {
		if err := d.checkpointWith(d.flush); err != nil && losesProducers {
			return fmt.Errorf("%w: %w", errUnrecorded, err)
		}
	}
	if err := st.recordStart(old, offset); err != nil {
		return st.failIfSyncError(err)
	}
	cl.appendLock.Lock()
	defer cl.appendLock.Unlock()
	st.mu.Lock()
	defer st.mu.Unlock()
	st.dropBefore(offset)
	return nil
}

// deleteObsolete deletes the obsolete segments that neither a reader nor recovery needs.
func (cl *cleaner) deleteObsolete() (err error) {
	cl.durability.checkpointLock.Lock()
	defer cl.durability.checkpointLock.Unlock()
	st := cl.state
	var unused []*segment.Segment
	st.mu.Lock()
	st.obsolete = slices.DeleteFunc(st.obsolete, func(s *segment.Segment) bool {
		free := !s.HasReaders() && (s.ObsoleteAt <= st.savedVersion || s.Next <= st.start)
		if free {
			unused = append(unused, s)
		}
		return free
	})
	st.mu.Unlock()
	for _, s := range unused {
		if deleteErr := s.Delete(); deleteErr != nil {
			err = errors.Join(err, deleteErr)
			st.mu.Lock()
			st.obsolete = append(st.obsolete, s)
			st.mu.Unlock()
		}
	}
	return err
}
