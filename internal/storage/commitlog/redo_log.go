package commitlog

import (
	"cmp"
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

func (w *redoLog) init(store *services, jobs *jobRunner) {
	files := store.redoFiles()
	w.store, w.jobs, w.drainLock = store, jobs, iolock.New()
	w.current = &redoFile{File: files[0], members: map[string]*durability{}}
	w.other = &redoFile{File: files[1], members: map[string]*durability{}}
}

// add copies a log's record into the round that is filling, and returns that round, or nil if it refuses.
// The caller holds the log's mutex.
func (w *redoLog) add(d *durability, record redo.Record) *round {
	w.mu.Lock()
	defer w.mu.Unlock()
	file, r := w.current, w.last
	// A truncation is counted before it asks holds, so either this refuses or that drains.
	if file.failed || file.bytes > 2*w.store.options.redoFileBytes || d.state.truncating.Load() > 0 {
		return nil
	}
	if r == nil || r.sealed || r.file != file {
		r = &round{file: file, previous: r, done: make(chan struct{})}
		if last := len(w.spare) - 1; last >= 0 {
			r.records, w.spare = w.spare[last], w.spare[:last]
		}
		w.last = r
	} else if len(r.records) > maxRoundBytes {
		return nil
	}
	r.records = record.AppendTo(r.records)
	file.members[record.Log], file.bytes = d, file.bytes+int64(record.Size())
	return r
}

// commit returns once a round, and every round before it, is durable or lost. The first caller writes it.
func (w *redoLog) commit(r *round) {
	if r == nil {
		return
	} else if r.claimed.Swap(true) {
		<-r.done
		return
	}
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
	if w.current.bytes > w.store.options.redoFileBytes && !w.drainDue.Swap(true) {
		w.jobs.running.Go(w.drainFullFile)
	}
}

// fail has every log with records in a file sync its own segments. It comes before the end of the round
// that was lost.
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

func (w *redoLog) holds(name string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, inCurrent := w.current.members[name]
	_, inOther := w.other.members[name]
	return inCurrent || inOther
}

func (w *redoLog) drainFullFile() {
	if err := w.drain(); err != nil {
		w.store.options.Logger.Warn("draining the redo log failed, and the next checkpoint tries again", "error", err)
		return // with drainDue set, or each round would try
	}
	w.drainDue.Store(false)
}

// drain drops the records that were added before the call. A log that hangs or cannot sync keeps its
// records, unless it is among the removed. The caller holds no lock of any log.
func (w *redoLog) drain(removed ...string) error {
	w.drainLock.Lock()
	defer w.drainLock.Unlock()
	w.mu.Lock()
	current, leftOver := len(w.current.members) > 0, len(w.other.members) > 0
	w.mu.Unlock()
	var err error
	if leftOver {
		err = w.drainOther(removed)
	}
	if !current {
		return err
	}
	w.mu.Lock()
	w.current, w.other = w.other, w.current
	last := w.last
	w.mu.Unlock()
	w.commit(last)
	return cmp.Or(w.drainOther(removed), err)
}

// drainOther has the members of the file that takes no rounds sync their segments, and drops their records.
func (w *redoLog) drainOther(removed []string) error {
	w.mu.Lock()
	file, kept := w.other, maps.Clone(w.other.members)
	w.mu.Unlock()
	open := openMembers(kept)
	for i, err := range w.jobs.run(open, func(i int) error { return open[i].flushAll() }, func(int) {}) {
		if err == nil {
			delete(kept, open[i].state.name)
		} else {
			open[i].distrustRedo() // so that its next sync meets the fault too, and reports it
		}
	}
	for _, name := range removed {
		delete(kept, name)
	}
	return w.keepOnly(file, kept)
}

// keepOnly durably drops the records of all other logs from a file that takes no rounds.
func (w *redoLog) keepOnly(file *redoFile, kept map[string]*durability) error {
	var keep func(string) bool
	if len(kept) > 0 {
		keep = func(name string) bool { _, ok := kept[name]; return ok }
	}
	size, err := file.KeepOnly(keep)
	w.mu.Lock()
	defer w.mu.Unlock()
	file.failed = err != nil
	if err == nil {
		file.members, file.bytes = kept, size
	}
	return err
}

// drainAndIdle is drain for a checkpoint, after which there may be no append for a long time.
func (w *redoLog) drainAndIdle() error {
	err := w.drain()
	w.drainDue.Store(false)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.spare = nil
	return err
}

func (w *redoLog) close() {
	w.current.Close()
	w.other.Close()
}
