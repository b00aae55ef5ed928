package commitlog

import (
	"sync"
)

const (
	// MaxSharedBytes is the most that a log brings to a shared fsync. To write more twice
	// would cost more than the fsync that it saves.
	MaxSharedBytes = 32 << 10
	// maxRedoBytes bounds the work of a recovery.
	maxRedoBytes = 64 << 20
)

// The file grows by a step of zeros, which later rounds write over: an fsync costs less
// when it need not record a new size or new blocks.
var redoStep [128 << 10]byte

// The redo file lets many logs share one fsync: each copies its new bytes there
// rather than sync its own segment. It is only a short cut. Whenever it cannot be
// used, a log syncs its segment after all.
//
// Its records are replayed blindly, so a log must have none before its files are
// cut or its name is used again. See retire.
type redo struct {
	store *Store
	path  string

	retiring gate // taken before any log's gate

	writing gate  // taken after a log's syncing; guards these four
	file    *file // nil until it is needed
	size    int64 // of its records
	room    int64 // and with the zeros after them
	failure error // of a write or an fsync; no more are tried until it is retired

	mu    sync.Mutex // taken last
	shut  bool       // it is being retired, or must be
	next  *round     // that a record would join
	spare []byte     // the last round's buffer, for another
	bytes int64      // in the file, or on their way there
	// members are the logs that it may have records of. A nil one is not open.
	members map[string]*Log
}

// A round is the records that share one write and one fsync.
type round struct {
	records []byte
	err     error
	done    chan struct{}
}

func (r *redo) isShut() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.shut
}

// MaxSharers is how many logs to give SyncTogether at once. It bounds the memory and the
// time that a round takes, and so many can be appended to without closing an unsynced file.
func (s *Store) MaxSharers() int { return min(256, 1+s.options.MaxOpenFiles/4) }

// SyncTogether does the work of Log.Sync with one fsync for all, and returns which logs
// it has synced. The others need a Sync of their own. Package groupcommit decides when it pays.
func (s *Store) SyncTogether(logs ...*Log) (synced []bool) {
	synced = make([]bool, len(logs))
	if s.redo.isShut() {
		return synced
	}
	tails := make([]tail, 0, len(logs))
	for i, l := range logs {
		// To wait for one log's fsync or truncation would hold up the rest.
		if !l.syncing.tryEnter() {
			continue
		}
		if t, ok := l.findTail(); ok {
			t.index = i
			tails = append(tails, t)
		} else {
			l.syncing.leave()
		}
	}
	err := s.redo.add(tails)
	for _, t := range tails {
		l := t.log
		if synced[t.index] = err == nil && !t.refused; synced[t.index] {
			l.mu.Lock()
			t.segment.copiedSize = t.position + int64(len(t.data))
			l.recent.dropBefore(t.segment, t.segment.copiedSize)
			if t.end.Offset > l.synced.Offset { // if fsync has been turned off, it may be past
				l.synced = t.end
			}
			l.mu.Unlock()
		}
		l.syncing.leave()
	}
	return synced
}

// A tail is all that one log has yet to make durable, on its way to the redo file.
type tail struct {
	log      *Log
	index    int // among those of its SyncTogether
	segment  *segment
	position int64
	data     []byte
	end      Position
	refused  bool
}

// CanShareSync reports, without I/O, whether SyncTogether could take the log as it is now.
func (l *Log) CanShareSync() bool {
	_, fit := l.findTail()
	return fit
}

func (l *Log) findTail() (t tail, fit bool) {
	l.mu.Lock()
	s := l.active()
	t = tail{log: l, segment: s, position: max(s.syncedSize, s.copiedSize), end: l.end}
	t.data = l.recent.from(s, t.position)
	// After a segment's first fsync, its name and all earlier segments are durable.
	fit = s.linked && s.syncedSize > 0 && int64(len(t.data)) == s.size-t.position && l.syncs() && !l.hasUnsavedGap() && l.writable() == nil
	l.mu.Unlock()
	return t, fit && s.data.mayStayUnsynced()
}

// recentBytes is a copy of the end of a log's active segment, until that is durable. A shared
// fsync takes its bytes from here, so that it never waits for the file of any one log. It
// is guarded by the log's mu, and the bytes in it never change.
type recentBytes struct {
	segment  *segment
	position int64
	data     []byte
}

// add is called for what is about to be accounted for at the end of s.
func (r *recentBytes) add(s *segment, data []byte) {
	if r.segment != s || r.position+int64(len(r.data)) != s.size || len(r.data)+len(data) > MaxSharedBytes {
		*r = recentBytes{segment: s, position: s.size}
	}
	if len(data) <= MaxSharedBytes {
		r.data = append(r.data, data...)
	}
}

// from returns what it has of s from a position on.
func (r *recentBytes) from(s *segment, position int64) []byte {
	if r.segment != s || position < r.position || position >= r.position+int64(len(r.data)) {
		return nil
	}
	return r.data[position-r.position:]
}

func (r *recentBytes) dropBefore(s *segment, position int64) {
	if r.segment == s && position > r.position {
		r.data, r.position = r.from(s, position), position
	}
}

// add returns once the tails that it has not refused are durable. The first to join a
// round writes it.
func (r *redo) add(tails []tail) error {
	var joined *round
	r.mu.Lock()
	first := r.next == nil
	for i, t := range tails {
		if len(t.data) == 0 {
			continue
		}
		if r.shut || r.bytes > maxRedoBytes || t.log.cutting.Load() > 0 {
			tails[i].refused = true
			continue
		}
		if r.next == nil {
			r.next, r.spare = &round{records: r.spare, done: make(chan struct{})}, nil
		}
		joined = r.next
		record := redoRecord{t.log.name, t.segment.base, t.position, t.data}
		joined.records = record.appendTo(joined.records)
		r.members[t.log.name], r.bytes = t.log, r.bytes+int64(record.size())
	}
	r.mu.Unlock()

	if joined == nil {
		return nil
	} else if first {
		r.commit(joined)
	}
	<-joined.done
	return joined.err
}

func (r *redo) commit(due *round) {
	defer close(due.done)
	r.writing.enter()
	defer r.writing.leave()
	r.mu.Lock()
	r.next = nil
	r.mu.Unlock()
	if r.failure == nil {
		if r.failure = r.append(due.records); r.failure != nil {
			r.store.options.Logger.Warn("logs cannot share fsyncs until the next checkpoint", "error", r.failure)
		}
	}
	due.err = r.failure
	r.mu.Lock()
	defer r.mu.Unlock()
	r.spare, r.shut = due.records[:0], r.shut || due.err != nil
}

func (r *redo) append(records []byte) error {
	if r.file == nil {
		r.file = &file{cache: r.store.files, path: r.path, create: true}
	}
	if r.size == 0 {
		records = append(redoFormat.header(), records...)
	}
	end := r.size + int64(len(records))
	_, err := r.file.WriteAt(records, r.size)
	if err == nil && end > r.room {
		_, err = r.file.WriteAt(redoStep[:], end)
		r.room = end + int64(len(redoStep))
	}
	if err == nil {
		err = r.file.sync()
	}
	if err == nil && r.size == 0 {
		err = r.store.fs.SyncDir(r.store.dir)
	}
	if err == nil {
		r.size = end
		r.store.marks.raise(redoName, syncMark{end: end})
	}
	return err
}
