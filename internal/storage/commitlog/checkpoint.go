package commitlog

import (
	"cmp"
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// Checkpoint syncs the logs that have changed, and records their ends as their
// recovery points. A log that fails or hangs does not hold back the others. It does no I/O
// when nothing has changed.
func (s *Store) Checkpoint() error {
	s.checkpointing.enter()
	defer s.checkpointing.leave()
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return nil
	}
	return s.checkpoint()
}

func (s *Store) checkpoint() error {
	retireErr := s.redo.retire()
	s.queueMu.Lock()
	logs := s.queue
	s.queue = nil
	s.queueMu.Unlock()
	// One that was left behind may be queued twice.
	seen := make(map[*Log]bool, len(logs))
	logs = slices.DeleteFunc(logs, func(l *Log) bool {
		twice := seen[l]
		seen[l] = true
		return twice
	})

	taken := make([]snapshot, len(logs))
	errs := s.eachUnlessHung(logs, func(i int) (err error) {
		taken[i], err = logs[i].dequeue()
		return err
	}, func(i int) {
		if taken[i].log == nil || s.journal.save(taken[i:i+1]) != nil {
			logs[i].requeue()
		}
	})
	var snapshots []snapshot
	for i, err := range errs {
		if err == nil {
			snapshots = append(snapshots, taken[i])
		}
	}
	err := s.journal.save(snapshots)
	if err == nil {
		err = s.purge()
	}
	return errors.Join(s.storageError("recording a checkpoint", cmp.Or(err, retireErr)), summarize(errs))
}

// summarize keeps a failing disk from making a message of 10,000 lines.
func summarize(errs []error) (first error) {
	failed := 0
	for _, err := range errs {
		if err != nil {
			failed++
			if first == nil {
				first = err
			}
		}
	}
	if failed > 1 {
		return errcode.Errorf(kerr.KafkaStorageError, "%d logs failed; the first: %w", failed, first)
	}
	return first
}

func (s *Store) enqueue(l *Log) {
	s.queueMu.Lock()
	defer s.queueMu.Unlock()
	s.queue = append(s.queue, l)
}

// A snapshot is a log's state, with all that it refers to durable.
type snapshot struct {
	log          *Log // nil if there is nothing to record
	version, end int64
	state        []byte
	whole        bool // or else state is a part that follows those in the journal
}

func (s snapshot) kind() byte {
	if s.whole {
		return recordState
	}
	return recordPart
}

// dequeue takes a snapshot for a checkpoint. If it cannot, the next tries again.
func (l *Log) dequeue() (snapshot, error) {
	l.saving.enter()
	defer l.saving.leave()
	l.mu.Lock()
	l.queued = false
	l.mu.Unlock()
	taken, err := l.takeSnapshot(l.flush)
	if err != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.failure == nil {
			l.changed()
		}
	}
	return taken, err
}

// requeue leaves a log for the next checkpoint.
func (l *Log) requeue() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure == nil {
		l.queued = true
		l.store.enqueue(l)
	}
}

// save checkpoints this log alone.
func (l *Log) save() error {
	l.saving.enter()
	defer l.saving.leave()
	return l.saveNow()
}

// saveNow is save for a caller that holds saving.
func (l *Log) saveNow() error { return l.saveWith(l.flush) }

// saveWith is saveNow with a choice of flush, for a caller that holds syncing too.
func (l *Log) saveWith(flush func(offset int64) error) error {
	taken, err := l.takeSnapshot(flush)
	if err != nil {
		return err
	}
	return l.store.journal.save([]snapshot{taken})
}

// takeSnapshot is called with saving held.
func (l *Log) takeSnapshot(flush func(offset int64) error) (snapshot, error) {
	l.mu.Lock()
	if l.closed || l.breach != nil || l.version == l.savedVersion {
		l.mu.Unlock()
		return snapshot{}, nil
	}
	taken := snapshot{log: l, version: l.version, end: l.end.Offset}
	l.describedTo = max(l.describedTo, taken.end)
	var tables []tableView
	for _, s := range l.segments {
		for _, t := range []*table{&s.index, &s.aborted} {
			if len(t.pending) > 0 {
				tables = append(tables, t.view())
			}
		}
	}
	taken.state, taken.whole = l.encode() // last, since appends go on meanwhile
	l.mu.Unlock()

	if err := flush(taken.end); err != nil {
		return snapshot{}, err
	}
	for _, t := range tables {
		// An index that cannot be written is rebuilt when it is needed.
		if err := l.writePending(t); err != nil && t.table.format != indexFormat {
			l.failIfSyncError(err)
			return snapshot{}, err
		}
	}
	return taken, nil
}

func (l *Log) writePending(v tableView) error {
	t := v.table
	if err := t.write(v.written, v.pending); err != nil {
		return err
	}
	if t.format == abortedFormat {
		err := t.file.sync()
		if err == nil && v.written == 0 {
			err = l.syncDir(l.dir)
		}
		if err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	t.noteWritten(len(v.pending))
	return nil
}
