package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
)

// DeleteBefore moves the log start offset forward, durably, and deletes the
// segments that are wholly before it. It first syncs the whole log, whatever the
// options say. An offset past the end is OFFSET_OUT_OF_RANGE; one that is not past
// the start changes nothing.
func (l *Log) DeleteBefore(offset int64) error {
	if err := l.AdvanceStart(offset); err != nil {
		return err
	}
	l.DeleteObsolete()
	return nil
}

// AdvanceStart is the first half of DeleteBefore: it leaves the segments' files in place.
func (l *Log) AdvanceStart(offset int64) error {
	var refusal error
	err := l.moveStart(func() int64 {
		if offset > l.end.Offset {
			refusal = l.outOfRange(offset)
			return l.start
		}
		return offset
	})
	if refusal != nil || err != nil {
		return cmp.Or(refusal, l.storageError("deleting records from", err))
	}
	return nil
}

// DeleteObsolete is the second half of DeleteBefore. It takes long if the files are large.
func (l *Log) DeleteObsolete() {
	if err := l.sweep(); err != nil {
		l.store.options.Logger.Warn("deleting a segment failed, and will be tried again", "log", l.name, "error", err)
	}
}

// Maintain applies retention to the segments below limit, which is the high
// watermark or any lower offset. It also expires producers, and deletes the
// segments whose last readers have left. It does no I/O when nothing is due.
func (l *Log) Maintain(now, limit int64) error {
	l.mu.Lock()
	if l.writable() != nil {
		l.mu.Unlock()
		return nil //nolint:nilerr // the failure was reported when it happened, and nothing is due in a closed log
	}
	l.producers.settle(limit)
	l.producers.undo.shrink()
	l.producers.changes.dropSaved(l.savedVersion)
	if l.producers.expire(now, l.config.ProducerExpirationMs, l.store.options.Age) {
		l.changed()
	}
	l.limitStamps(now)
	start := func() int64 { return l.retainedFrom(now, limit) }
	moved, obsolete := start() > l.start, len(l.obsolete) > 0
	// A compaction that could not record its work has left its inputs behind.
	unrecorded := slices.ContainsFunc(l.obsolete, func(s *segment) bool { return s.obsoleteAt > l.savedVersion })
	l.mu.Unlock()

	var err error
	if moved {
		err = l.moveStart(start)
	}
	if unrecorded {
		err = errors.Join(err, l.save())
	}
	if moved || obsolete {
		err = errors.Join(err, l.sweep())
	}
	if errors.Is(err, errClosed) {
		return nil
	}
	return l.storageError("applying retention to", err)
}

// retainedFrom returns the offset before which retention wants all deleted.
func (l *Log) retainedFrom(now, limit int64) int64 {
	c, start, size := &l.config, l.start, l.sizeBytes()
	if !c.Delete {
		return start
	}
	for _, s := range l.segments {
		tooBig := c.RetentionBytes >= 0 && size-s.size >= c.RetentionBytes
		tooOld := c.RetentionMs >= 0 && (s.size == 0 || l.segmentAge(s, now) > c.RetentionMs)
		if s.next > limit || !tooBig && !tooOld {
			break
		}
		start, size = max(start, s.next), size-s.size
	}
	return start
}

func (l *Log) startPath(offset int64) string {
	return filepath.Join(l.dir, extent{base: offset}.stem()+startSuffix)
}

// moveStart moves the log start offset, durably. It asks for the offset with mu held, once
// no truncation can outdate the answer.
func (l *Log) moveStart(to func() int64) error {
	err := l.tryMoveStart(to)
	if !errors.Is(err, errUnrecorded) {
		return err
	}
	// The segments that the last checkpoint covers can go, which may make room for the next.
	recorded := func() int64 {
		if rest := l.segmentsFrom(l.savedEnd); len(rest) > 0 {
			return min(to(), rest[0].base)
		}
		return to()
	}
	if l.tryMoveStart(recorded) != nil || l.sweep() != nil {
		return err
	}
	return l.tryMoveStart(to)
}

var errUnrecorded = errors.New("the producers of the records to be deleted cannot be recorded first")

func (l *Log) tryMoveStart(to func() int64) error {
	l.saving.enter()
	defer l.saving.leave()
	l.mu.Lock()
	offset, old, err := to(), l.start, l.writable()
	// Recovery could not replay what is about to go, nor past a gap.
	losesTail := offset > l.savedEnd && offset >= l.segments[0].next || l.hasUnsavedGap()
	losesProducers := l.producers.wroteTo > l.savedEnd || l.hasUnsavedGap()
	l.mu.Unlock()
	if err != nil || offset <= old {
		return err
	}
	// What follows the offset may be why the rest can go: a copy of it, say.
	if err := l.flush(l.End().Offset); err != nil {
		return err
	}
	if losesTail {
		if err := l.saveNow(); err != nil && losesProducers {
			return fmt.Errorf("%w: %w", errUnrecorded, err)
		}
	}
	if err := l.markStart(old, offset); err != nil {
		return err
	}

	l.appending.enter()
	defer l.appending.leave()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dropBefore(offset)
	return nil
}

// markStart records the log start offset as the name of an empty file. Renaming the one that
// is there takes neither a block nor an inode, so that retention can free a disk that is full.
func (l *Log) markStart(old, offset int64) error {
	err := l.store.fs.Rename(l.startPath(old), l.startPath(offset))
	if errors.Is(err, fs.ErrNotExist) {
		err = l.touch(l.startPath(offset))
	}
	if err != nil {
		return err
	}
	err = l.syncDir(l.dir)
	l.failIfSyncError(err)
	return err
}

// prepareStart makes the file that markStart renames, while there is likely to be room.
func (l *Log) prepareStart() {
	_ = l.touch(l.startPath(l.StartOffset())) // or else markStart tries again
}

// touch creates an empty file.
func (l *Log) touch(path string) error {
	f := file{cache: l.store.files, path: path, create: true}
	defer f.close()
	if _, err := f.Acquire(); err != nil {
		return err
	}
	f.Release()
	return nil
}

// dropBefore moves the start in memory. The caller holds appending and mu.
func (l *Log) dropBefore(offset int64) {
	if offset == l.end.Offset {
		l.roll()
	}
	n := min(len(l.segments)-len(l.segmentsFrom(offset)), len(l.segments)-1)
	l.obsolete = append(l.obsolete, l.segments[:n]...)
	l.segments = slices.Delete(l.segments, 0, n)
	l.start = offset
	l.epochs.trim(offset)
	l.changed()
}

// sweep deletes the obsolete segments that neither a reader nor recovery needs.
func (l *Log) sweep() error {
	l.saving.enter()
	defer l.saving.leave()
	var unused []*segment
	l.mu.Lock()
	l.obsolete = slices.DeleteFunc(l.obsolete, func(s *segment) bool {
		free := s.holds.Load() == 0 && (s.obsoleteAt <= l.savedVersion || s.next <= l.start)
		if free {
			unused = append(unused, s)
		}
		return free
	})
	l.mu.Unlock()
	var errs []error
	for _, s := range unused {
		if err := s.delete(); err != nil {
			errs = append(errs, err)
			l.mu.Lock()
			l.obsolete = append(l.obsolete, s)
			l.mu.Unlock()
		}
	}
	return errors.Join(errs...)
}
