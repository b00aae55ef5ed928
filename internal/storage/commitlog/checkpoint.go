package commitlog

import (
	"sync"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// A snapshot is a log's encoded state. All that it refers to is durable.
type snapshot struct {
	log          *logState // nil if there is nothing to record
	version, end int64
	kind         checkpoint.Kind
	state        []byte
}

// checkpoint records this log alone.
func (d *durability) checkpoint() error {
	d.checkpointLock.Lock()
	defer d.checkpointLock.Unlock()
	return d.checkpointWith(d.flush)
}

// checkpointWith is for a caller that holds checkpointLock. If it holds syncLock too, it passes flushLocked.
func (d *durability) checkpointWith(flush func(offset int64) error) error {
	taken, err := d.takeSnapshot(flush)
	if err != nil {
		return err
	}
	return d.writer.save(taken)
}

// dequeue takes a snapshot for the store's checkpoint. If that fails, the next checkpoint tries again.
func (d *durability) dequeue() (snapshot, error) {
	d.checkpointLock.Lock()
	defer d.checkpointLock.Unlock()
	st := d.state
	st.mu.Lock()
	st.queued = false
	st.mu.Unlock()
	taken, err := d.takeSnapshot(d.flush)
	st.mu.Lock()
	defer st.mu.Unlock()
	if err != nil && st.failure == nil {
		st.changed()
	}
	return taken, err
}

// requeue leaves the log for the store's next checkpoint.
func (d *durability) requeue() {
	st := d.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.failure == nil {
		st.queued = true
		st.enqueue()
	}
}

// takeSnapshot encodes the state, and then makes the batches and tables that it mentions durable.
// The caller holds checkpointLock.
func (d *durability) takeSnapshot(flush func(offset int64) error) (snapshot, error) {
	st := d.state
	st.mu.Lock()
	if st.closed || st.damagedTail != nil || st.version == st.savedVersion {
		st.mu.Unlock()
		return snapshot{}, nil
	}
	invariant.Check(!invariant.Thorough || st.consistent(), "a checkpoint records only a state that recovery accepts")
	taken := snapshot{log: st, version: st.version, end: st.end.Offset, kind: checkpoint.Part}
	st.describedTo, st.recordsEpochs = max(st.describedTo, taken.end), st.fsyncs()
	var tables []segment.TableView
	for _, s := range st.segments {
		for _, t := range []segment.TableView{s.Index.View(), s.Aborted.View()} {
			if t.HasPending() {
				tables = append(tables, t)
			}
		}
	}
	var c fileformat.Codec
	st.codePart(&c)
	producers := st.producers.BeginSnapshot(st.version, st.savedVersion)
	st.mu.Unlock()

	producers.Encode(&c) // without mu, since they can run to megabytes
	st.mu.Lock()
	st.producers.EndSnapshot(producers, len(c.Data))
	st.mu.Unlock()
	taken.state = c.Data
	if producers.Whole {
		taken.kind = checkpoint.Whole
	}

	if err := flush(taken.end); err != nil {
		return snapshot{}, err
	}
	for _, t := range tables {
		// An index that cannot be written is rebuilt when it is needed.
		if err := d.writeTable(t); err != nil && !t.IsIndex() {
			return snapshot{}, st.failIfSyncError(err)
		}
	}
	return taken, nil
}

// writeTable writes a table's pending rows. Only an aborted table is synced.
func (d *durability) writeTable(t segment.TableView) error {
	err := t.WritePending()
	if err == nil && !t.IsIndex() {
		err = t.Table.File.Sync()
		if err == nil && t.WrittenBytes() == 0 { // the file is new
			err = d.state.syncDir()
		}
	}
	if err == nil {
		d.state.mu.Lock()
		defer d.state.mu.Unlock()
		t.NoteWritten()
	}
	return err
}

// A checkpointWriter puts the snapshots of all a store's logs into its checkpoint file.
type checkpointWriter struct {
	waiting queue[snapshot] // for whichever call of save gets the lock next

	lock iolock.Mutex // guards the rest
	file *checkpoint.File
	// uncommitted has, for each log, the snapshot that is in file.States but may not be on disk.
	uncommitted map[*logState]snapshot
}

// save records snapshots, except those of closed logs and those that later ones have overtaken. If it
// fails, the next call records them. Calls that wait behind one write share the next.
func (w *checkpointWriter) save(snapshots ...snapshot) error {
	w.waiting.add(snapshots...)
	w.lock.Lock()
	defer w.lock.Unlock()
	if err := w.record(w.waiting.takeAll()); err != nil && w.file.Stale {
		return err
	}
	// There may have been no room for the larger write that these were to share.
	return w.record(snapshots)
}

func (w *checkpointWriter) record(snapshots []snapshot) error {
	var unsaved []snapshot
	var recordBytes int64
	for _, s := range snapshots {
		if s.isUnsaved() {
			unsaved = append(unsaved, s)
			recordBytes += int64(checkpoint.RecordOverhead + len(s.log.name) + len(s.state))
		}
	}
	if len(unsaved) == 0 {
		return w.commit()
	}
	if err := w.file.Grow(recordBytes); err != nil {
		for _, s := range unsaved {
			s.log.mu.Lock()
			s.log.changed() // so that the next checkpoint tries again
			s.log.mu.Unlock()
		}
		return err
	}
	for _, s := range unsaved {
		if s.isUnsaved() && s.version > w.uncommitted[s.log].version { // its log may have closed during Grow
			w.uncommitted[s.log] = s
			w.file.Put(s.kind, s.log.name, s.state)
		}
	}
	return w.commit()
}

// isUnsaved reports whether the snapshot is of an open log, and newer than the log's saved version.
func (s snapshot) isUnsaved() bool {
	if s.log == nil {
		return false
	}
	s.log.mu.Lock()
	defer s.log.mu.Unlock()
	return !s.log.closed && s.version > s.log.savedVersion
}

// commit writes the file, and then moves the logs' recovery points.
func (w *checkpointWriter) commit() error {
	if err := w.file.Commit(); err != nil {
		return err
	}
	for st, saved := range w.uncommitted {
		st.mu.Lock()
		invariant.Check(saved.version > st.savedVersion, "a checkpoint never goes back to an older state")
		st.savedVersion, st.savedEnd = saved.version, saved.end
		st.mu.Unlock()
	}
	w.uncommitted = map[*logState]snapshot{} // a new map, since an old one never shrinks
	return nil
}

func (w *checkpointWriter) stateOf(name string) (state []byte, recorded bool) {
	w.lock.Lock()
	defer w.lock.Unlock()
	state, recorded = w.file.States[name]
	return state, recorded
}

// markLost has a log rebuilt from its segments when it is next opened.
func (w *checkpointWriter) markLost(name string) error {
	w.lock.Lock()
	defer w.lock.Unlock()
	w.file.Put(checkpoint.Whole, name, lostState)
	return w.commit()
}

// forget drops the records of removed logs.
func (w *checkpointWriter) forget(names []string) error {
	w.lock.Lock()
	defer w.lock.Unlock()
	for _, name := range names {
		if _, ok := w.file.States[name]; ok {
			w.file.Put(checkpoint.Removed, name, nil)
		}
	}
	return w.commit()
}

// A queue collects items from any goroutine. Its mutex is taken last.
type queue[T any] struct {
	mu    sync.Mutex
	items []T
}

func (q *queue[T]) add(items ...T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, items...)
}

func (q *queue[T]) takeAll() (items []T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	items, q.items = q.items, nil
	return items
}
