package commitlog

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
)

const (
	// MaxRedoBytes is the most that a log has waiting in the redo log. To write more twice would cost
	// more than an fsync of the log's own segment.
	MaxRedoBytes = 256 << 10
	// maxRedoFileBytes is the size at which a file is drained. While the other is still being drained, a
	// file takes up to twice as much.
	maxRedoFileBytes = redo.MaxBytes / 2
	// maxRoundBytes bounds the memory that fills while the disk is slow.
	maxRoundBytes = 16 << 20
)

// The redoLog is the store's write-ahead log. Appends of all logs are copied into a round, which one
// write and one fsync make durable, and their segments are written and fsynced later. A log whose append
// it refuses or loses syncs its own segment instead.
//
// It has two files. One takes the rounds while the other is drained: its logs sync their segments, and
// it is deleted. Recovery replays the records blindly, so a log must have none left when it is truncated
// or its name is used again.
type redoLog struct {
	store *services
	jobs  *jobRunner

	drainLock iolock.Mutex
	drainDue  atomic.Bool // a drain is on its way because the current file is full

	mu             sync.Mutex // it comes after logState.mu
	current, other *redoFile
	last           *round   // the latest round
	spare          [][]byte // the buffers of finished rounds
}

// A redoFile is one of the redo log's files, and what it holds. redoLog.mu guards the fields after File.
type redoFile struct {
	*redo.File
	bytes  int64 // in the file, or on their way there
	failed bool  // it takes no records until it is drained
	// members are the logs that it may have records of, by name. A nil log is not open.
	members map[string]*durability
}

// A round is the records that share one write and one fsync. It fills until the round before it is done.
type round struct {
	file     *redoFile
	previous *round
	claimed  atomic.Bool
	done     chan struct{}

	// redoLog.mu guards these.
	records []byte
	sealed  bool
}

// claim reports whether the caller is the first to ask, and so must write the round.
func (r *round) claim() bool { return !r.claimed.Swap(true) }

func (w *redoLog) init(store *services, jobs *jobRunner) {
	files := store.redoFiles()
	w.store, w.jobs, w.drainLock = store, jobs, iolock.New()
	w.current = &redoFile{File: files[0], members: map[string]*durability{}}
	w.other = &redoFile{File: files[1], members: map[string]*durability{}}
}

// add copies a log's record into the round that is filling, and returns that round, or nil if it refuses.
// The caller holds the log's mutex, within an append. Store.Close waits for appends, and so for the
// goroutines that they start.
func (w *redoLog) add(d *durability, record redo.Record) *round {
	w.mu.Lock()
	defer w.mu.Unlock()
	file, drainAt := w.current, w.store.options.redoFileBytes
	if file.bytes > drainAt && !w.drainDue.Swap(true) {
		w.jobs.running.Go(w.drainFullFile)
	}
	// A truncation is counted before it asks holds, so either this refuses or that drains.
	if file.failed || file.bytes > 2*drainAt || d.state.truncating.Load() > 0 {
		return nil
	}
	r := w.fillingRound()
	if len(r.records) > maxRoundBytes {
		// A log that is refused fsyncs itself, so there may be no sync left that would write this round.
		if r.claim() {
			w.jobs.running.Go(func() { w.write(r) })
		}
		return nil
	}
	r.records = record.AppendTo(r.records)
	file.members[record.Log] = d
	file.bytes += int64(record.Size())
	return r
}

// fillingRound returns the round that takes records, and starts one if need be. The caller holds mu.
func (w *redoLog) fillingRound() *round {
	if r := w.last; r != nil && !r.sealed && r.file == w.current {
		return r
	}
	w.last = &round{file: w.current, previous: w.last, done: make(chan struct{})}
	if i := len(w.spare) - 1; i >= 0 {
		w.last.records, w.spare = w.spare[i], w.spare[:i]
	}
	return w.last
}

// commit returns once a round, and every round before it, is durable or lost. The first caller writes it.
func (w *redoLog) commit(r *round) {
	switch {
	case r == nil:
	case r.claim():
		w.write(r)
	default:
		<-r.done
	}
}

// write is for whoever has claimed the round.
func (w *redoLog) write(r *round) {
	defer close(r.done)
	w.commit(r.previous)
	w.mu.Lock()
	r.sealed, r.previous = true, nil
	failed := r.file.failed
	w.mu.Unlock()
	if !failed {
		if err := r.file.Append(r.records); err != nil {
			w.fail(r.file, err)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.spare, r.records = append(w.spare, r.records[:0]), nil
}

// fail has every log with records in a file sync its own segments. It must return before the lost round
// is done, because that is when the round's waiters ask whether they can still rely on the redo log.
func (w *redoLog) fail(file *redoFile, err error) {
	w.store.options.Logger.Warn("logs cannot share fsyncs until the next checkpoint", "error", err)
	w.mu.Lock()
	file.failed = true
	members := openMembers(file.members)
	w.mu.Unlock()
	for _, d := range members {
		d.distrustRedo()
	}
}

func openMembers(members map[string]*durability) (open []*durability) {
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if d := members[name]; d != nil {
			open = append(open, d)
		}
	}
	return open
}

// holds reports whether either file may have a record of the log.
func (w *redoLog) holds(name string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, inCurrent := w.current.members[name]
	_, inOther := w.other.members[name]
	return inCurrent || inOther
}

func (w *redoLog) close() {
	w.current.Close()
	w.other.Close()
}
