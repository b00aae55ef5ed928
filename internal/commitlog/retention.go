package commitlog

import (
	"cmp"
	"errors"
	"path/filepath"
	"slices"
)

// DeleteBefore moves the log start offset forward, durably, and deletes the
// segments that are wholly before it. It first syncs the whole log, whatever the
// options say. An offset past the end is OFFSET_OUT_OF_RANGE; one that is not past
// the start changes nothing.
func (l *Log) DeleteBefore(offset int64) error {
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
	if err := l.sweep(); err != nil {
		l.store.options.Logger.Warn("deleting a segment failed, and will be tried again", "log", l.name, "error", err)
	}
	return nil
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
		tooOld := c.RetentionMs >= 0 && (s.size == 0 || l.age(l.lastTime(s, now), now) > c.RetentionMs)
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

// moveStart records the log start offset as the name of an empty file, which
// takes no space, so that retention can still free a disk that is full. It asks
// for the offset with mu held, once no truncation can outdate the answer.
func (l *Log) moveStart(to func() int64) error {
	l.saving.enter()
	defer l.saving.leave()
	l.mu.Lock()
	offset, old, err := to(), l.start, l.writable()
	losesTail := offset > l.savedEnd && offset >= l.segments[0].next || l.hasUnsavedGap()
	l.mu.Unlock()
	if err != nil || offset <= old {
		return err
	}
	// What follows the offset may be why the rest can go: a copy of it, say.
	if err := l.flush(l.End().Offset); err != nil {
		return err
	}
	if losesTail {
		// Recovery could not replay what is about to go, nor past a gap. If this
		// fails, a crash before the next checkpoint makes the log forget its producers.
		if err := l.saveNow(); err != nil {
			l.store.options.Logger.Warn("deleting segments without a checkpoint", "log", l.name, "error", err)
		}
	}
	if err := l.touch(l.startPath(offset)); err != nil {
		return err
	}
	if err := l.syncDir(l.dir); err != nil {
		l.failIfSyncError(err)
		return err
	}
	_ = l.store.fs.Remove(l.startPath(old)) // the greatest counts, and recovery removes the rest

	l.appending.enter()
	defer l.appending.leave()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dropBefore(offset)
	return nil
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
