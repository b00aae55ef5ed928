package commitlog

import (
	"maps"
	"slices"
	"sync"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// MaxSharedBytes is the most that a log brings to a shared fsync. To write more twice would cost more
// than the fsync that it saves.
const MaxSharedBytes = 32 << 10

// MaxSharers is how many logs to give SyncTogether at once. It bounds the memory and the time of a
// shared fsync, and that many logs can be appended to without closing an unsynced file.
func (s *Store) MaxSharers() int { return min(256, 1+s.options.MaxOpenFiles/4) }

// SyncTogether does the work of Log.Sync with one fsync of the redo file, and returns which logs it
// has synced. The others need a Sync of their own. Package groupcommit decides when it pays.
func (s *Store) SyncTogether(logs ...*Log) (synced []bool) {
	synced = make([]bool, len(logs))
	tails := make([]tail, 0, len(logs))
	for i, l := range logs {
		// To wait for one log's fsync or truncation would hold up the rest.
		if !l.syncLock.TryLock() {
			continue
		}
		if t, ok := l.unsyncedTail(); ok {
			t.index = i
			tails = append(tails, t)
		} else {
			l.syncLock.Unlock()
		}
	}
	err := s.shared.write(tails)
	for _, t := range tails {
		if err == nil && !t.refused {
			synced[t.index] = true
			t.log.noteShared(t)
		}
		t.log.syncLock.Unlock()
	}
	return synced
}

// A tail is all that one log has yet to make durable, on its way to the redo file.
type tail struct {
	log      *durability
	index    int // among the logs given to SyncTogether
	segment  *segment.Segment
	position int64
	data     []byte
	end      Position
	refused  bool
}

// sharedSync writes logs' tails to the redo file, and knows whose records the file has. It is only a
// short cut: whenever the file cannot be used, a log syncs its own segment after all.
//
// Recovery replays the records blindly. So a log must have none before it is truncated or its name is
// used again, and drain sees to that.
type sharedSync struct {
	store *services
	jobs  *jobRunner

	drainLock iolock.Mutex
	writeLock iolock.Mutex // guards these two
	file      *redo.File
	failure   error // of an append; no more are tried until the file is drained

	mu       sync.Mutex
	refusing bool       // the file is being drained, or must be
	next     *redoWrite // that a new record would join
	spare    []byte     // the last write's buffer, for reuse
	bytes    int64      // in the file, or on their way there
	// members are the logs that the file may have records of, by name. A nil log is not open.
	members map[string]*durability
}

// A redoWrite is the records that share one write and one fsync.
type redoWrite struct {
	records []byte
	err     error
	done    chan struct{}
}

// write returns once the tails that it has not refused are durable. The first caller to join a
// redoWrite performs it.
func (s *sharedSync) write(tails []tail) error {
	var joined *redoWrite
	s.mu.Lock()
	first := s.next == nil
	for i, t := range tails {
		st := t.log.state
		if len(t.data) == 0 {
			continue
		} else if s.refusing || s.bytes > redo.MaxBytes || st.truncating.Load() > 0 {
			tails[i].refused = true
			continue
		}
		if s.next == nil {
			s.next, s.spare = &redoWrite{records: s.spare, done: make(chan struct{})}, nil
		}
		joined = s.next
		record := redo.Record{Log: st.name, Base: t.segment.Base, Position: t.position, Data: t.data}
		joined.records = record.AppendTo(joined.records)
		s.members[st.name], s.bytes = t.log, s.bytes+int64(record.Size())
	}
	s.mu.Unlock()

	if joined == nil {
		return nil
	} else if first {
		s.perform(joined)
	}
	<-joined.done
	return joined.err
}

func (s *sharedSync) perform(w *redoWrite) {
	defer close(w.done)
	s.writeLock.Lock()
	defer s.writeLock.Unlock()
	s.mu.Lock()
	s.next = nil
	s.mu.Unlock()
	if s.failure == nil {
		if s.failure = s.file.Append(w.records); s.failure != nil {
			s.store.options.Logger.Warn("logs cannot share fsyncs until the next checkpoint", "error", s.failure)
		}
	}
	w.err = s.failure
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spare, s.refusing = w.records[:0], s.refusing || w.err != nil
}

func (s *sharedSync) holds(name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, ok := s.members[name]
	return ok
}

// drain has each member sync its own segments, and then drops its records. A log that hangs or cannot
// sync keeps its records, unless it is among the removed. The caller holds no lock of any log.
func (s *sharedSync) drain(removed ...string) error {
	s.drainLock.Lock()
	defer s.drainLock.Unlock()
	s.mu.Lock()
	members := maps.Clone(s.members)
	s.refusing = len(members) > 0
	s.mu.Unlock()
	if len(members) == 0 {
		return nil
	}
	var open []*durability
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if d := members[name]; d != nil {
			open = append(open, d)
		}
	}
	// A flush takes syncLock, and so also waits for the log's share in a write that is under way.
	for i, err := range s.jobs.run(open, func(i int) error { return open[i].flushAll() }, func(int) {}) {
		if err == nil {
			delete(members, open[i].state.name)
		}
	}
	for _, name := range removed {
		delete(members, name)
	}
	return s.keepOnly(members)
}

// keepOnly drops the records of all other logs, durably, and accepts new records again.
func (s *sharedSync) keepOnly(kept map[string]*durability) error {
	s.writeLock.Lock()
	defer s.writeLock.Unlock()
	var keep func(string) bool
	if len(kept) > 0 {
		keep = func(name string) bool { _, ok := kept[name]; return ok }
	}
	size, err := s.file.KeepOnly(keep)
	if err != nil {
		return err // and it goes on refusing
	}
	s.failure = nil
	s.mu.Lock()
	defer s.mu.Unlock()
	s.members, s.bytes, s.refusing, s.spare = kept, size, false, nil
	return nil
}
