package commitlog

import (
	"fmt"
	"path/filepath"
)

// Reset makes the log an empty one that starts at startOffset, with no producers or
// epochs, durably. A crash within it leaves the old log or the new. After an error
// the log is either as it was, or Failed.
func (l *Log) Reset(startOffset int64) error {
	return l.storageError("resetting", l.exclusively(func() error { return l.reset(startOffset, nil) }))
}

// reset forgets the producers, unless it is given a function that sets them. The caller
// holds every gate.
func (l *Log) reset(start int64, keep func(*producers)) error {
	if start < 0 || start >= 1<<offsetBits {
		return fmt.Errorf("no log can start at offset %d", start)
	}
	for _, s := range l.resetState(start, keep) {
		s.close()
	}
	// This record is the moment of the reset: it voids the files, however many are left.
	err := l.saveWith(l.flushNow)
	if err == nil {
		err = l.finishReset()
	}
	if err != nil {
		l.fail("a reset", err)
	}
	return err
}

func (l *Log) resetState(start int64, keep func(*producers)) (dropped []*segment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	dropped = append(l.obsolete, l.segments...)
	l.noteCut(Position{start, l.end.Bytes})
	l.start, l.synced, l.durable, l.describedTo = start, l.end, l.end, start
	l.segments, l.obsolete, l.epochs, l.bookmarks, l.frontier = nil, nil, nil, nil, nil
	l.nextHorizon, l.resetting = never, true
	l.startSegment(extent{base: start, next: start})
	if keep != nil {
		keep(&l.producers)
	} else {
		l.producers = producers{}
	}
	l.producers.undo = undoLog{from: start, next: start}
	return dropped
}

// finishReset removes the files that the journal has voided, and then lets it vouch
// for the directory again. Recovery calls it too.
func (l *Log) finishReset() error {
	entries, err := l.store.fs.List(l.dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if _, _, ours := parseEntry(e); ours {
			if err := l.store.fs.Remove(filepath.Join(l.dir, e.Name)); err != nil {
				return err
			}
		}
	}
	start := l.StartOffset()
	if err := l.touch(l.startPath(start)); err != nil && start > 0 {
		return err
	}
	if err := l.syncDir(l.dir); err != nil {
		return err
	}
	l.mu.Lock()
	l.resetting = false
	l.changed()
	l.mu.Unlock()
	return l.saveWith(l.flushNow)
}
