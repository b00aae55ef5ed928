package commitlog

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// Truncate drops every batch that ends at or after offset, and undoes what those batches did to
// producers, transactions and epochs. The log then ends with the last batch that is left, and is
// durable, whatever the options say. An offset at or past the end costs nothing, and an offset before
// the start is a Reset.
//
// A crash within it leaves the old log, or less of it, down to the new end. After an error the log is
// either as it was, or Failed.
func (l *Log) Truncate(offset int64) error {
	if offset >= l.End().Offset {
		return nil
	}
	return l.storageError("truncating", l.exclusively(func() error { return l.truncate(offset) }))
}

// Reset durably makes the log an empty one that starts at startOffset, with no epochs. Its producers
// are the result of another replica's ProducersBefore(startOffset), or none if that is nil. A crash
// within it leaves the old log or the new. After an error the log is either as it was, or Failed.
func (l *Log) Reset(startOffset int64, producersBefore []byte) (err error) {
	var producers producer.State
	if producersBefore != nil {
		if producers, err = producer.Import(producersBefore, startOffset); err != nil {
			return l.storageError("resetting", err)
		}
	}
	return l.storageError("resetting", l.exclusively(func() error {
		return l.reset(startOffset, func() { l.producers = producers })
	}))
}

// exclusively runs a truncation or a reset while nothing else changes the log. Readers go on meanwhile.
func (l *Log) exclusively(change func() error) error {
	l.truncating.Add(1)
	defer l.truncating.Add(-1)
	if err := l.leaveRedo(); err != nil {
		return err
	}
	defer lockAll(l.cleaner.lock, l.checkpointLock, l.syncLock, l.appender.lock)()
	l.mu.Lock()
	err := l.writable()
	l.mu.Unlock()
	if err == nil {
		err = l.prepare()
	}
	if err == nil { // the checkpoint must not mention a directory that a crash could take back
		err = l.failIfSyncError(l.syncFiles(nil, false))
	}
	if err == nil {
		err = l.store.marks.Erase(l.name)
	}
	if err != nil {
		return err
	}
	return change()
}

// moveEnd moves the end, and brings back every offset that was past it. The caller holds every lock.
func (l *Log) moveEnd(end Position) {
	l.noteTruncation(end.Offset)
	l.end = end
	for _, at := range []*Position{&l.synced, &l.durable} {
		if at.Offset >= end.Offset {
			*at = end
		}
	}
	for _, offset := range []*int64{&l.highWatermark, &l.compaction.compactedTo, &l.compaction.removedTo, &l.rewrittenTo, &l.unloggedTo} {
		*offset = min(*offset, end.Offset)
	}
	l.changed()
}

// reset runs exclusively. It calls setProducers with mu held.
func (l *Log) reset(start int64, setProducers func()) error {
	if start < 0 || start >= 1<<segment.OffsetBits {
		return fmt.Errorf("no log can start at offset %d", start)
	}
	l.mu.Lock()
	dropped := append(l.obsolete, l.segments...)
	l.moveEnd(Position{start, l.end.Bytes})
	l.start, l.synced, l.durable, l.describedTo = start, l.end, l.end, start
	l.segments, l.obsolete, l.epochs, l.bookmarks, l.followerBookmarks = nil, nil, nil, nil, nil
	l.compaction.nextHorizon, l.resetting = never, true
	l.startSegment(emptyAt(start))
	setProducers()
	l.producers.ResetUndo(start)
	l.mu.Unlock()
	for _, s := range dropped {
		s.Close()
	}
	// This checkpoint is the moment of the reset: it voids the files, however many of them are left.
	err := l.checkpointWith(l.flushLocked)
	if err == nil {
		err = l.finishReset()
	}
	if err != nil {
		l.fail("a reset", err)
	}
	return err
}

// finishReset removes the voided files, and then records that the directory counts again. Recovery calls it too.
func (l *Log) finishReset() error {
	entries, err := l.store.fs.List(l.dir)
	for _, e := range entries {
		if _, _, ours := parseEntry(e); ours && err == nil {
			err = l.store.fs.Remove(l.pathOf(e.Name))
		}
	}
	if err != nil {
		return err
	}
	start := l.StartOffset()
	if err := l.touchStart(start); err != nil && start > 0 {
		return err
	}
	if err := l.syncDir(); err != nil {
		return err
	}
	l.mu.Lock()
	l.resetting = false
	l.changed()
	l.mu.Unlock()
	return l.checkpointWith(l.flushLocked)
}

// truncate runs exclusively.
func (l *Log) truncate(offset int64) error {
	start := l.StartOffset()
	if offset >= l.End().Offset {
		return nil
	} else if offset < start {
		return l.reset(offset, func() { l.producers = producer.State{} })
	}
	t := truncation{log: l, offset: offset}
	if err := t.plan(); err != nil {
		return err
	}
	if t.end.Offset <= start && (t.kept.Size > 0 || t.old.Base < start) { // all that would be left is before the start
		return l.reset(start, func() { l.producers.FinishRewind(t.rewind, start) })
	}
	// The kept segment takes over the old one's file, but not its buffer. Even a rolled segment may have one.
	if err := t.old.Segment.Data.Flush(); err != nil {
		return err
	}
	if err := l.store.files.Touch(l.pathOf(repairingName)); err != nil {
		return err
	}
	if t.old.Generation > 0 {
		if err := t.copyCompacted(); err != nil {
			return err
		}
	}
	t.truncateState()
	if err := t.truncateFiles(); err != nil {
		l.fail("a truncation", err)
		return err
	}
	_ = l.store.fs.Remove(l.pathOf(repairingName)) // if it stays, the next recovery only does more work
	return nil
}

// A truncation is worked out in full before the log changes, so that a failed read does no harm.
type truncation struct {
	log    *Log
	offset int64
	old    segment.View // of the segment that holds offset
	end    Position
	// kept takes the old segment's place. It is a new value even where the files are the same, so that
	// whoever still reads the old one fails, rather than see other bytes. It becomes nil if nothing
	// stays of a compacted segment.
	kept   *segment.Segment
	rewind *producer.Rewind

	dropped   []*segment.Segment
	described bool // the checkpoint or a table may mention what is truncated
}

func (t *truncation) plan() error {
	if err := t.moveBeforeDamage(); err != nil {
		return err
	}
	l := t.log
	l.mu.Lock()
	s := l.segmentsFrom(t.offset)[0]
	kept := l.newSegment(emptyAt(s.Base))
	t.old, t.kept, t.rewind = l.view(s), kept, l.producers.PlanRewind(t.offset, l.segments[0].Base)
	firstTime, appendedAt, abortedFrom := s.FirstTime, s.AppendedAt, s.AbortedFrom
	kept.SyncedSize, kept.NameSynced = s.SyncedSize, s.NameSynced
	l.mu.Unlock()
	defer t.old.Release()

	if err := t.old.MeasureBefore(t.offset, kept); err != nil {
		return err
	}
	t.end, kept.SyncedSize = Position{kept.Next, t.old.StartBytes + kept.Size}, min(kept.SyncedSize, kept.Size)
	if kept.Size > 0 {
		kept.FirstTime, kept.AppendedAt = firstTime, appendedAt
	}
	err := l.tables.withAborted(&t.old, func() error { return t.old.KeepAbortsBefore(t.offset, abortedFrom, kept) })
	if err != nil {
		return err
	}
	return t.replayProducers()
}

// moveBeforeDamage lowers an offset that is inside a damaged range, since such a range cannot be split.
func (t *truncation) moveBeforeDamage() error {
	v, _ := t.log.viewAt(t.offset)
	defer v.Release()
	position, err := v.Locate(t.offset)
	if err != nil {
		return err
	}
	r, err := t.log.verifier.Check(&v, position, position+1)
	if r.Damage != nil && r.From.Position <= position && r.From.Offset < t.offset {
		t.offset = max(r.From.Offset, v.LogStart)
	}
	return err
}

// replayProducers gives the rewind the batches that it needs.
func (t *truncation) replayProducers() error {
	r := t.rewind
	for from := r.From; from < r.Offset; {
		v, _ := t.log.viewAt(from)
		var reached int64
		err := replayHeaders(&v, from, r.Offset, func(b batch.Batch, m producer.Marker, position int64) {
			r.Apply(b, m, v.StartBytes+position)
			reached = b.LastOffset() + 1
		})
		v.Release()
		if err != nil {
			return err
		}
		if v.Generation == 0 && reached < v.Next && v.Next <= r.Offset {
			r.Past = producer.State{} // recovery stepped over missing batches here, and forgot the producers too
		}
		r.Past.DropStable(v.Next)
		from = v.Next
	}
	return nil
}

// copyCompacted writes what stays of a compacted segment to a new one, since its name says where it ends.
func (t *truncation) copyCompacted() error {
	l, measured := t.log, t.kept
	t.kept = nil
	if measured.Size == 0 {
		return nil
	}
	l.mu.Lock()
	w := l.newWriter(t.old.Base, t.end.Offset, l.config.IndexIntervalBytes)
	l.mu.Unlock()
	err := t.old.Aborted.EachAbort(unknown, func(a producer.Abort) bool {
		if a.MarkerOffset < t.offset {
			w.Segment.AddAbort(a)
		}
		return true
	})
	scan := t.old.ScanBatches(0, measured.Size)
	defer scan.Close()
	for err == nil && scan.Next() {
		err = w.Add(scan.Batch)
	}
	if err := cmp.Or(err, scan.Err); err != nil {
		w.Discard()
		return err
	}
	t.kept = w.Segment
	t.kept.FirstTime, t.kept.AppendedAt = measured.FirstTime, measured.AppendedAt
	return l.finishWriter(w)
}

// truncateState makes the truncation visible.
func (t *truncation) truncateState() {
	l, old := t.log, t.old.Segment
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.segments, old)
	t.dropped = slices.Clone(l.segments[i+1:])
	l.segments = slices.Delete(l.segments, i, len(l.segments))
	if t.kept != nil {
		t.kept.HasEmptied = old.HasEmptied
		l.segments = append(l.segments, t.kept)
	}
	l.moveEnd(t.end)
	if old.Generation == 0 {
		t.kept.Suspect = slices.Clone(old.Suspect)
		t.kept.Suspect.Clear(segment.Boundary{Offset: t.end.Offset, Position: t.kept.Size}, segment.NoEnd)
	} else {
		t.dropped = append(t.dropped, old)
		l.startSegment(emptyAt(t.end.Offset))
	}
	l.placeSegments()
	invariant.Check(l.contiguous(), "a truncation leaves the segments contiguous")
	l.epochs = l.epochs[:l.epochs.startedBy(t.end.Offset-1)]
	l.producers.FinishRewind(t.rewind, t.end.Offset)
	// A segment that compaction has replaced could pass for a tail, or have a new segment's name.
	l.obsolete = slices.DeleteFunc(l.obsolete, func(s *segment.Segment) bool {
		if s.Next > t.end.Offset {
			t.dropped = append(t.dropped, s)
		}
		return s.Next > t.end.Offset
	})
	t.described = t.end.Offset < l.describedTo || l.hasUnsavedGap()
}

// truncateFiles makes the truncation durable. Each step is durable before the next begins.
func (t *truncation) truncateFiles() (err error) {
	l, old := t.log, t.old.Segment
	if old.Generation == 0 {
		t.kept.Data.TakeOver(&old.Data.File)
	}
	for _, s := range append(t.dropped, old) {
		s.Close()
	}
	if t.described { // the recovery point goes down first, or the files would seem damaged
		err = l.checkpointWith(l.flushLocked)
	}
	for i := 0; i < len(t.dropped) && err == nil; i++ {
		err = t.dropped[i].Delete()
	}
	if err == nil && len(t.dropped) > 0 {
		err = l.syncDir()
	}
	if err == nil && old.Generation == 0 {
		err = t.shortenActive()
	}
	if err == nil {
		err = l.flushLocked(t.end.Offset)
	}
	if err != nil {
		return err
	}
	// The mark was erased, and a flush that had nothing to do has not written it again.
	l.store.marks.Raise(l.name, t.end.Offset, l.LastEpoch())
	l.mu.Lock()
	defer l.mu.Unlock()
	l.synced, l.describedTo = l.end, min(l.describedTo, t.end.Offset)
	return nil
}

func (t *truncation) shortenActive() error {
	if t.described {
		for _, table := range []*segment.Table{&t.kept.Index, &t.kept.Aborted} {
			if err := table.TrimFile(); err != nil {
				return err
			}
		}
	}
	return t.kept.Data.TruncateAndSync(t.kept.Size)
}
