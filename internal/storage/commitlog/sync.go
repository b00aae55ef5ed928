package commitlog

import (
	"errors"
	"io/fs"
	"syscall"
)

// Sync makes all that has been appended durable, and returns that end. Calls that
// wait behind one fsync share the next. After a
// failed fsync of its own the log refuses every change, for good: the data may be
// lost whatever a retry says.
//
// With Options.NoSync it only moves Synced to the end, unless FlushDue.
func (l *Log) Sync() (Position, error) {
	l.mu.Lock()
	end, err := l.end, l.writable()
	if !l.syncs() && !l.flushDue() && err == nil {
		l.synced = end
	}
	synced, cuts := l.synced, l.cuts.Load()
	l.mu.Unlock()
	if err != nil || synced == end {
		return synced, l.storageError("syncing", err)
	}
	err = l.secure(end.Offset)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil && l.cuts.Load() == cuts && end.Offset > l.synced.Offset {
		l.synced = end
	}
	return l.synced, l.storageError("syncing", err)
}

// NeedsFsync reports whether Sync would wait for the disk.
func (l *Log) NeedsFsync() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.synced != l.end && (l.syncs() || l.flushDue()) && l.writable() == nil
}

// FlushDue reports whether Config.FlushMessages makes the next Sync wait for the disk.
func (l *Log) FlushDue() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.flushDue()
}

func (l *Log) flushDue() bool { return l.end.Offset-l.durable.Offset >= l.config.FlushMessages }

// Flush makes all that has been appended durable, whatever the options say.
func (l *Log) Flush() error { return l.storageError("syncing", l.secure(l.End().Offset)) }

// secure makes sure that recovery will find the log up to offset.
func (l *Log) secure(offset int64) error {
	l.mu.Lock()
	gap := l.hasUnsavedGap()
	l.mu.Unlock()
	if gap {
		if err := l.save(); err != nil {
			return err
		}
	}
	if err := l.flush(offset); err != nil || !gap {
		return err
	}
	l.syncing.enter()
	defer l.syncing.leave()
	l.markDurable() // which the checkpoint's own flush came too early for
	return nil
}

// markDurable raises the sync mark, unless recovery would not get that far. The caller holds
// syncing.
func (l *Log) markDurable() {
	l.mu.Lock()
	mark, reachable := syncMark{l.durable.Offset, l.epochs.at(l.durable.Offset - 1)}, !l.hasUnsavedGap() && !l.closed
	l.mu.Unlock()
	if reachable {
		l.store.marks.raise(l.name, mark)
	}
}

func (l *Log) hasUnsavedGap() bool { return l.gapVersion > l.savedVersion }

// syncs reports, with mu held, whether Sync reaches the disk.
func (l *Log) syncs() bool { return !l.store.options.NoSync || l.config.AlwaysSync }

// Failed reports whether an fsync has failed, or a truncation has midway. Any other
// error, such as a file that could not be opened, says nothing of the data, and may
// pass.
func (l *Log) Failed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure != nil
}

// Interrupted reports whether the log has Failed for a cause that may pass, such as a full
// disk in the middle of a truncation. CloseLog and Open then recover it, as after a crash.
func (l *Log) Interrupted() bool {
	l.mu.Lock()
	failure := l.failure
	l.mu.Unlock()
	return MayPass(failure) && !l.store.redo.holds(l.name)
}

// MayPass reports whether what failed with err is worth trying again in this run.
func MayPass(err error) bool {
	_, ofFsync := errors.AsType[syncError](err)
	_, ofDisk := errors.AsType[*fs.PathError](err)
	return ofDisk && !ofFsync && !IsDamage(err)
}

// An unsynced is a segment that a flush covers, and how much of it.
type unsynced struct {
	segment *segment
	size    int64
}

// flush syncs the segments at least up to offset, whatever the options say.
func (l *Log) flush(offset int64) error {
	l.syncing.enter()
	defer l.syncing.leave()
	return l.flushNow(offset)
}

// flushNow is flush for a caller that holds syncing.
func (l *Log) flushNow(offset int64) error {
	l.mu.Lock()
	end, gap, err := l.end, l.hasUnsavedGap(), l.failure
	if l.closed {
		err = errClosed
	}
	if err != nil || offset <= l.durable.Offset {
		l.mu.Unlock()
		return err
	}
	// A segment that ends at the durable offset may since have been trimmed.
	work, created := make([]unsynced, 0, 4), false
	for _, s := range l.segmentsFrom(l.durable.Offset - 1) {
		if s.size > 0 {
			work, created = append(work, unsynced{s, s.size}), created || !s.linked
		}
	}
	l.mu.Unlock()

	if err := l.syncFiles(work, created); err != nil {
		l.failIfSyncError(err)
		return err
	}
	defer l.markDurable()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, w := range work {
		w.segment.syncedSize, w.segment.linked = w.size, true
		l.recent.dropBefore(w.segment, w.size)
	}
	l.durable = end
	if end.Offset > l.synced.Offset && !gap {
		l.synced = end
	}
	return nil
}

func (l *Log) syncFiles(work []unsynced, created bool) error {
	for _, w := range work {
		// A closed segment is one that retention or compaction has just deleted.
		if err := w.segment.data.sync(); err != nil && !errors.Is(err, errClosed) {
			return err
		}
	}
	if created {
		if err := l.syncDir(l.dir); err != nil {
			return err
		}
	}
	if !l.dirSynced {
		if err := l.syncDir(l.store.dir); err != nil {
			return err
		}
		l.dirSynced = true
	}
	return nil
}

// syncDir tells a failed fsync from a directory that could not be opened, for
// want of a descriptor say, which can be tried again.
func (l *Log) syncDir(dir string) error {
	err := l.store.fs.SyncDir(dir)
	if failed, ok := errors.AsType[*fs.PathError](err); err == nil || ok && failed.Op == "open" || errors.Is(err, syscall.EMFILE) {
		return err
	}
	return syncError{err}
}

// failIfSyncError fails the log for good if err is a syncError.
func (l *Log) failIfSyncError(err error) {
	if _, ok := errors.AsType[syncError](err); ok {
		l.fail("an fsync", err)
	}
}

// fail makes the log refuse every change, since its files may not be as it thinks.
func (l *Log) fail(what string, err error) {
	l.store.options.Logger.Error(what+" failed: the log takes no writes until it is recovered", "log", l.name, "error", err)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure == nil {
		l.failure = err
	}
}
