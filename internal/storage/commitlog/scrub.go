package commitlog

import (
	"cmp"
	"errors"
)

// A Scrub reads all of one log again, a step at a time, to find damage that no reader
// has met. It rebuilds the tables that are damaged. It holds nothing between steps.
type Scrub struct {
	log     *Log
	end     int64    // of the log when the scrub began, so that it ends
	segment *segment // in which at is; compaction or a truncation may replace it
	at      place
}

// Scrub starts a scrub.
func (l *Log) Scrub() *Scrub { return &Scrub{log: l, end: l.End().Offset} }

// Step reads about maxBytes, or a segment's tables if they are larger. It returns how
// much it read, and whether there is more. After an error it goes on with the next segment.
func (s *Scrub) Step(maxBytes int64) (readBytes int64, more bool, err error) {
	l := s.log
	l.mu.Lock()
	left := l.segmentsFrom(max(s.at.offset, l.start))
	if l.closed || len(left) == 0 || s.at.offset >= s.end {
		l.mu.Unlock()
		return 0, false, nil
	}
	v := left[0].view()
	l.mu.Unlock()
	defer v.release()

	if v.segment != s.segment {
		s.segment, s.at = v.segment, place{v.base, 0}
		readBytes, err = l.scrubTables(&v)
	}
	l.checking.enter()
	reached, examineErr := v.examine(s.at, s.at.position+maxBytes)
	l.checking.leave()
	readBytes += reached.position - s.at.position
	s.at = reached
	if examineErr != nil || reached.position >= v.size {
		s.at.offset = v.next
	}
	l.store.health.scrubbedBytes.Add(readBytes)
	if err = cmp.Or(examineErr, err); errors.Is(err, errClosed) {
		err = nil // the segment or the log has gone meanwhile
	}
	return readBytes, true, l.storageError("scrubbing", err)
}

func (l *Log) scrubTables(v *view) (readBytes int64, err error) {
	readAll := func(t tableView) error {
		t.table.checked.Store(false)
		readBytes += t.written * t.table.entryBytes()
		return t.each(0, func(entry) bool { return true })
	}
	if err = readAll(v.index); errors.Is(err, errDamaged) {
		repaired := *v
		err = l.repairIndex(&repaired)
	}
	abortedErr := v.withAborted(func() error { return readAll(v.aborted) })
	return readBytes, cmp.Or(err, abortedErr)
}

// ScrubCheckpoint reads the checkpoint file again, and replaces it if it is damaged.
func (s *Store) ScrubCheckpoint() error {
	j := &s.journal
	j.writing.enter()
	defer j.writing.leave()
	cause := j.verify()
	if !errors.Is(cause, errDamaged) {
		return s.storageError("scrubbing the checkpoint", cause)
	}
	j.stale = true
	if err := j.commit(nil); err != nil {
		return s.storageError("replacing a damaged checkpoint", err)
	}
	s.noteRebuilt(cause)
	return nil
}
