package commitlog

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/batch"
	"github.com/pawlmq/pawl/internal/vfs"
)

const (
	// While more than crowdSyncs logs sync at once, and for lingerSyncs syncs after
	// that, they use the redo file. Fewer do better to overlap fsyncs of their own.
	crowdSyncs  = 4
	lingerSyncs = 64
	// Past maxCopyBytes, writing them twice costs more than the fsync that it saves.
	maxCopyBytes = 32 << 10
	// maxRedoBytes bounds the work of a recovery.
	maxRedoBytes = 64 << 20
)

// The redo file lets many logs share one fsync: each copies its new bytes there
// rather than sync its own segment. It is only a short cut. Whenever it cannot be
// used, a log syncs its segment after all.
//
// Its records are replayed blindly, so a log must have none before its files are
// cut or its name is used again. See retire.
type redo struct {
	store   *Store
	path    string
	syncing atomic.Int32 // calls of Log.Sync that wait for the disk

	retiring gate // taken before any log's gate

	writing gate  // taken after a log's syncing; guards these three
	file    *file // nil until it is needed
	size    int64
	failure error // of a write or an fsync; no more are tried until it is retired

	mu     sync.Mutex // taken last
	credit int        // how many more syncs use it
	shut   bool       // it is being retired, or must be
	next   *round     // that a record would join
	spare  []byte     // the last round's buffer, for another
	bytes  int64      // in the file, or on their way there
	// members are the logs that it may have records of. A nil one is not open.
	members map[string]*Log
}

// A round is the records that share one write and one fsync.
type round struct {
	records []byte
	err     error
	done    chan struct{}
}

// beginSync reports whether a sync should try the redo file. endSync must follow.
func (r *redo) beginSync() bool {
	crowded := r.syncing.Add(1) > crowdSyncs
	r.mu.Lock()
	defer r.mu.Unlock()
	if crowded {
		r.credit = max(r.credit, lingerSyncs)
	}
	r.credit = max(r.credit-1, 0)
	return r.credit > 0 && !r.shut
}

func (r *redo) endSync() { r.syncing.Add(-1) }

// copyToRedo reports whether it has made all that was appended durable.
func (l *Log) copyToRedo() bool {
	l.syncing.enter()
	defer l.syncing.leave()
	l.mu.Lock()
	s := l.active()
	from, to := max(s.syncedSize, s.copiedSize), s.size
	// After a segment's first fsync, its name and all earlier segments are durable.
	fit := s.linked && s.syncedSize > 0 && to-from <= maxCopyBytes && !l.hasUnsavedGap() && l.writable() == nil
	l.mu.Unlock()
	if !fit || from == to {
		return fit
	}

	buffer := copyBuffers.Get().(*[maxCopyBytes]byte)
	defer copyBuffers.Put(buffer)
	copied := redoRecord{l.name, s.base, from, buffer[:to-from]}
	if vfs.ReadFull(&s.data, copied.data, from) != nil || !areSound(copied.data) || l.store.redo.add(l, copied) != nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.copiedSize = to
	return true
}

var copyBuffers = sync.Pool{New: func() any { return new([maxCopyBytes]byte) }}

// areSound finds bytes that a failed write-back has lost since they were appended.
func areSound(batches []byte) bool {
	for len(batches) > 0 {
		b, rest, err := batch.Next(batches)
		if batches = rest; err != nil || b.Verify() != nil {
			return false
		}
	}
	return true
}

var errRedoShut = errors.New("the redo file takes no records now")

// add returns once the record is durable. The first to join a round writes it.
func (r *redo) add(l *Log, record redoRecord) error {
	r.mu.Lock()
	if r.shut || r.bytes > maxRedoBytes || l.cutting.Load() > 0 {
		r.mu.Unlock()
		return errRedoShut
	}
	first := r.next == nil
	if first {
		r.next, r.spare = &round{records: r.spare, done: make(chan struct{})}, nil
	}
	joined := r.next
	joined.records = record.appendTo(joined.records)
	r.members[l.name], r.bytes = l, r.bytes+int64(record.size())
	r.mu.Unlock()

	if first {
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
	_, err := r.file.WriteAt(records, r.size)
	if err == nil {
		err = r.file.sync()
	}
	if err == nil && r.size == 0 {
		err = r.store.fs.SyncDir(r.store.dir)
	}
	if err == nil {
		r.size += int64(len(records))
	}
	return err
}
