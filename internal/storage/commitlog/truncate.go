package commitlog

import (
	"path/filepath"
	"slices"
)

// Truncate drops every batch that ends at or after offset, and all that those did
// to producers, transactions and epochs. The log then ends with the last batch that
// is left, and is durable, whatever the options say. An offset at or past the end
// costs nothing, and one before the start is a Reset.
//
// A crash within it leaves the old log, or less of it, down to the new end. After an
// error the log is either as it was, or Failed.
func (l *Log) Truncate(offset int64) error {
	if offset >= l.End().Offset {
		return nil
	}
	return l.storageError("truncating", l.exclusively(func() error { return l.truncate(offset) }))
}

// exclusively runs a change with every gate held. Readers go on meanwhile.
func (l *Log) exclusively(change func() error) error {
	l.cutting.Add(1)
	defer l.cutting.Add(-1)
	if err := l.leaveRedo(); err != nil {
		return err
	}
	for _, g := range []*gate{&l.compacting, &l.saving, &l.syncing, &l.appending} {
		g.enter()
		defer g.leave()
	}
	l.mu.Lock()
	err := l.writable()
	l.mu.Unlock()
	if err != nil {
		return err
	}
	if err := l.trimRagged(); err != nil {
		return err
	}
	// The journal must not speak of a directory that a crash could take back.
	if err := l.makeDir(); err != nil {
		return err
	}
	if err := l.syncFiles(nil, false); err != nil {
		l.failIfSyncError(err)
		return err
	}
	if err := l.store.marks.erase(l.name); err != nil {
		return err
	}
	return change()
}

func (l *Log) truncate(offset int64) error {
	if offset >= l.End().Offset {
		return nil
	} else if offset < l.StartOffset() {
		return l.reset(offset, nil)
	}
	// Damaged bytes cannot be cut in two, so all of a damaged range goes.
	at, inDamage, err := l.damageAround(offset)
	if err != nil {
		return err
	} else if inDamage {
		offset = max(at, l.StartOffset())
	}
	t, err := l.planTruncation(offset)
	if err != nil {
		return err
	}
	if start := l.StartOffset(); t.end.Offset <= start && (t.size > 0 || t.old.base < start) {
		// All that would be left is before the start.
		return l.reset(start, func(ps *producers) { ps.finishRewind(t.rewind, start) })
	}
	repairing := filepath.Join(l.dir, repairingName)
	if err := l.touch(repairing); err != nil {
		return err
	}
	if t.old.generation > 0 {
		if err := t.copyCompacted(); err != nil {
			return err
		}
	}
	t.cutState()
	if err := t.cutFiles(); err != nil {
		l.fail("a truncation", err)
		return err
	}
	_ = l.store.fs.Remove(repairing) // it only makes the next recovery do more
	return nil
}

// cutState makes the truncation visible.
func (t *truncation) cutState() {
	l := t.log
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.segments, t.old.segment)
	t.dropped = slices.Clone(l.segments[i+1:])
	l.segments = slices.Delete(l.segments, i, len(l.segments))
	if t.old.generation == 0 {
		t.kept.doubts = slices.Clone(t.old.segment.doubts)
		t.kept.doubts.clear(place{t.end.Offset, t.size}, place{never, never})
	}
	if t.kept != nil {
		t.kept.hasEmptied = t.old.segment.hasEmptied
		l.segments = append(l.segments, t.kept)
	}
	l.noteCut(t.end)
	if t.old.generation > 0 {
		t.dropped = append(t.dropped, t.old.segment)
		l.startSegment(extent{base: t.end.Offset, next: t.end.Offset})
	}
	l.placeSegments()
	l.epochs = l.epochs[:l.epochs.startedBy(t.end.Offset-1)]
	l.producers.finishRewind(t.rewind, t.end.Offset)
	// What compaction has replaced could pass for a tail, or share a new segment's name.
	l.obsolete = slices.DeleteFunc(l.obsolete, func(s *segment) bool {
		if s.next > t.end.Offset {
			t.dropped = append(t.dropped, s)
		}
		return s.next > t.end.Offset
	})
	t.described = t.end.Offset < l.describedTo || l.hasUnsavedGap()
}

// noteCut moves the end, and brings back all that was past it. The caller holds
// every gate and mu.
func (l *Log) noteCut(end Position) {
	if l.cuts.Add(1) == 1 || end.Offset > l.recut.next {
		l.recut = extent{base: end.Offset}
	}
	l.recut.base, l.recut.next = min(l.recut.base, end.Offset), max(l.recut.next, l.end.Offset)
	l.end = end
	for _, at := range []*Position{&l.synced, &l.durable} {
		if at.Offset >= end.Offset {
			*at = end
		}
	}
	for _, offset := range []*int64{&l.highWatermark, &l.compactedTo, &l.removedTo, &l.rewrittenTo} {
		*offset = min(*offset, end.Offset)
	}
	l.bookmarks.dropAfter(end.Offset)
	l.frontier.dropAfter(end.Offset)
	l.changed()
}

// cutFiles makes the truncation durable. Each step is so before the next begins.
func (t *truncation) cutFiles() error {
	l, old := t.log, t.old.segment
	if old.generation == 0 {
		t.kept.data.takeOver(&old.data)
	}
	for _, s := range append(t.dropped, old) {
		s.close()
	}
	// The recovery point goes down first, or the files would seem damaged.
	if t.described {
		if err := l.saveWith(l.flushNow); err != nil {
			return err
		}
	}
	for _, s := range t.dropped {
		if err := s.delete(); err != nil {
			return err
		}
	}
	if len(t.dropped) > 0 {
		if err := l.syncDir(l.dir); err != nil {
			return err
		}
	}
	if old.generation == 0 {
		if err := t.shorten(); err != nil {
			return err
		}
	}
	if err := l.flushNow(t.end.Offset); err != nil {
		return err
	}
	// The mark was erased, and a flush that had nothing to do has not written it again.
	l.store.marks.raise(l.name, syncMark{t.end.Offset, l.LastEpoch()})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.synced, l.describedTo = l.end, min(l.describedTo, t.end.Offset)
	return nil
}

// shorten cuts the files of the segment that is now the active one.
func (t *truncation) shorten() error {
	s := t.kept
	if t.described {
		for _, table := range []*table{&s.index, &s.aborted} {
			if err := table.trimFile(); err != nil {
				return err
			}
		}
	}
	if err := s.data.truncate(s.size); err != nil {
		return err
	}
	return s.data.sync()
}
