package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// durability makes a log's batches durable with fsyncs, and its state with checkpoints.
type durability struct {
	state  *logState
	writer *checkpointWriter
	shared *sharedSync

	// checkpointLock is held to write or delete any file but the active segment.
	checkpointLock iolock.Mutex
	syncLock       iolock.Mutex
	parentSynced   bool         // under syncLock: the directory's own entry is durable
	hungJobs       atomic.Int32 // its jobs that a jobRunner has stopped waiting for

	// state.mu guards these.
	synced  Position // what Sync last returned
	durable Position // what its own segments are fsynced to; behind synced with NoSync or a shared fsync
	recent  recentBytes
}

// Sync makes all that has been appended durable, and returns that end. Calls that wait behind one
// fsync share the next. After a failed fsync the log refuses every change for good, because the data
// may be lost whatever a retry says.
//
// With Options.NoSync it only moves Synced to the end, unless FlushDue.
func (d *durability) Sync() (Position, error) {
	st := d.state
	st.mu.Lock()
	end, err := st.end, st.writable()
	if !st.fsyncs() && !d.flushDue() && err == nil {
		d.synced = end
	}
	synced, truncations := d.synced, st.truncations.Load()
	st.mu.Unlock()
	invariant.Check(synced.Offset <= end.Offset, "no more is synced than was appended")
	if err != nil || synced == end {
		return synced, st.storageError("syncing", err)
	}
	err = d.makeRecoverable(end.Offset)
	st.mu.Lock()
	defer st.mu.Unlock()
	if err == nil && st.truncations.Load() == truncations && end.Offset > d.synced.Offset {
		d.synced = end
	}
	return d.synced, st.storageError("syncing", err)
}

// Synced returns the latest position that Sync has reached.
func (d *durability) Synced() Position {
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	return d.synced
}

// NeedsFsync reports whether Sync would wait for the disk.
func (d *durability) NeedsFsync() bool {
	st := d.state
	st.mu.Lock()
	defer st.mu.Unlock()
	return d.synced != st.end && (st.fsyncs() || d.flushDue()) && st.writable() == nil
}

// FlushDue reports whether Config.FlushMessages makes the next Sync wait for the disk.
func (d *durability) FlushDue() bool {
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	return d.flushDue()
}

func (d *durability) flushDue() bool {
	return d.state.end.Offset-d.durable.Offset >= d.state.config.FlushMessages
}

// Flush makes all that has been appended durable, whatever the options say.
func (d *durability) Flush() error {
	return d.state.storageError("syncing", d.makeRecoverable(d.state.End().Offset))
}

// Interrupted reports whether the log has Failed for a cause that may pass, such as a full disk in
// the middle of a truncation. CloseLog and Open then recover it, as after a crash.
func (d *durability) Interrupted() bool {
	d.state.mu.Lock()
	failure := d.state.failure
	d.state.mu.Unlock()
	return MayPass(failure) && !d.shared.holds(d.state.name)
}

// MayPass reports whether what failed with err is worth trying again without a restart.
func MayPass(err error) bool {
	_, ofDisk := errors.AsType[*fs.PathError](err)
	return ofDisk && !filecache.IsSyncError(err) && !IsDamage(err)
}

// makeRecoverable makes sure that recovery will find the log up to offset. After a gap or a new
// leader epoch, that takes a checkpoint as well as an fsync.
func (d *durability) makeRecoverable(offset int64) error {
	d.state.mu.Lock()
	gap := d.state.hasUnsavedGap()
	d.state.mu.Unlock()
	if gap {
		if err := d.checkpoint(); err != nil {
			return err
		}
	}
	if err := d.flush(offset); err != nil || !gap {
		return err
	}
	d.syncLock.Lock()
	defer d.syncLock.Unlock()
	d.raiseMark() // the checkpoint's own flush could not, since the gap was not recorded yet
	return nil
}

// raiseMark raises the sync mark, unless recovery would not get that far. The caller holds syncLock.
func (d *durability) raiseMark() {
	st := d.state
	st.mu.Lock()
	end, epoch, reachable := d.durable.Offset, st.epochs.at(d.durable.Offset-1), !st.hasUnsavedGap() && !st.closed
	st.mu.Unlock()
	if reachable {
		st.store.marks.Raise(st.name, end, epoch)
	}
}

// flushAll fsyncs all that has been appended.
func (d *durability) flushAll() error { return d.flush(d.state.End().Offset) }

// flush fsyncs the segments at least up to offset, whatever the options say.
func (d *durability) flush(offset int64) error {
	d.syncLock.Lock()
	defer d.syncLock.Unlock()
	return d.flushLocked(offset)
}

// An unsyncedSegment is a segment that a flush covers, and how much of it.
type unsyncedSegment struct {
	*segment.Segment
	size int64
}

// flushLocked is flush for a caller that holds syncLock.
func (d *durability) flushLocked(offset int64) error {
	st := d.state
	st.mu.Lock()
	end, gap, err := st.end, st.hasUnsavedGap(), st.failure
	if st.closed {
		err = filecache.ErrClosed
	}
	if err != nil || offset <= d.durable.Offset {
		st.mu.Unlock()
		return err
	}
	// It includes a segment that ends at the durable offset, which may have been trimmed since.
	work, created := make([]unsyncedSegment, 0, 4), false
	for _, s := range st.segmentsFrom(d.durable.Offset - 1) {
		if s.Size > 0 {
			work, created = append(work, unsyncedSegment{s, s.Size}), created || !s.NameSynced
		}
	}
	st.mu.Unlock()

	if err := d.syncFiles(work, created); err != nil {
		return st.failIfSyncError(err)
	}
	defer d.raiseMark()
	st.mu.Lock()
	defer st.mu.Unlock()
	for _, w := range work {
		w.SyncedSize, w.NameSynced = w.size, true
		d.recent.dropBefore(w.Segment, w.size)
	}
	invariant.Check(st.start <= end.Offset && end.Offset <= st.end.Offset, "the durable offset lies within the log")
	d.durable = end
	if end.Offset > d.synced.Offset && !gap {
		d.synced = end
	}
	return nil
}

func (d *durability) syncFiles(work []unsyncedSegment, created bool) (err error) {
	for _, w := range work {
		// A closed segment is one that retention or compaction has just deleted.
		if err := vfs.Ignore(w.Data.Sync(), filecache.ErrClosed); err != nil {
			return err
		}
	}
	if created {
		err = d.state.syncDir()
	}
	if err == nil && !d.parentSynced {
		err = d.state.syncParent()
		d.parentSynced = err == nil
	}
	return err
}

// CanShareSync reports, without I/O, whether SyncTogether could take the log as it is now.
func (d *durability) CanShareSync() bool {
	_, ok := d.unsyncedTail()
	return ok
}

// unsyncedTail returns what the log has yet to make durable, if a shared fsync can do that.
func (d *durability) unsyncedTail() (t tail, ok bool) {
	st := d.state
	st.mu.Lock()
	s := st.active()
	t = tail{log: d, segment: s, position: max(s.SyncedSize, s.CopiedSize), end: st.end}
	t.data = d.recent.from(s, t.position)
	// After a segment's first fsync, its name and all earlier segments are durable.
	ok = s.NameSynced && s.SyncedSize > 0 && int64(len(t.data)) == s.Size-t.position &&
		st.fsyncs() && !st.hasUnsavedGap() && st.writable() == nil
	st.mu.Unlock()
	return t, ok && s.Data.MayStayUnsynced()
}

// noteShared follows the shared fsync of a tail.
func (d *durability) noteShared(t tail) {
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	t.segment.CopiedSize = t.position + int64(len(t.data))
	d.recent.dropBefore(t.segment, t.segment.CopiedSize)
	if t.end.Offset > d.synced.Offset { // if fsync has been turned off meanwhile, synced may be further
		d.synced = t.end
	}
}

// leaveRedo makes sure that the redo file has no record of the log. The caller holds none of its locks.
func (d *durability) leaveRedo() error {
	if !d.shared.holds(d.state.name) {
		return nil
	}
	// The log's own fsync comes first, so that its failure is the error that is returned.
	if err := d.flushAll(); err != nil {
		return err
	}
	if err := d.shared.drain(); err != nil || !d.shared.holds(d.state.name) {
		return err
	}
	return fmt.Errorf("its records cannot be dropped from %s yet", d.shared.file.Path)
}

// recentBytes is a copy of the end of the active segment, until that is durable. A shared fsync takes
// its bytes from here, so that it never waits for any one log's file. The bytes never change.
type recentBytes struct {
	segment  *segment.Segment
	position int64
	data     []byte
}

// add is given bytes that were written at the end of s, before s accounts for them.
func (r *recentBytes) add(s *segment.Segment, data []byte) {
	if r.segment != s || r.position+int64(len(r.data)) != s.Size || len(r.data)+len(data) > MaxSharedBytes {
		*r = recentBytes{segment: s, position: s.Size}
	}
	if len(data) <= MaxSharedBytes {
		r.data = append(r.data, data...)
	}
}

// from returns the bytes of s from a position on, or nil if it does not have them.
func (r *recentBytes) from(s *segment.Segment, position int64) []byte {
	if r.segment != s || position < r.position || position >= r.position+int64(len(r.data)) {
		return nil
	}
	return r.data[position-r.position:]
}

func (r *recentBytes) dropBefore(s *segment.Segment, position int64) {
	if r.segment == s && position > r.position {
		r.data, r.position = r.from(s, position), position
	}
}
