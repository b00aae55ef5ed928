package commitlog

import (
	"cmp"
	"errors"
	"io/fs"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// durability makes a log's batches durable with fsyncs, and its state with checkpoints.
type durability struct {
	state  *logState
	writer *checkpointWriter
	redo   *redoLog

	// checkpointLock is held to write or delete any file but the active segment.
	checkpointLock iolock.Mutex
	syncLock       iolock.Mutex
	parentSynced   bool         // under syncLock: the directory's own entry is durable
	hungJobs       atomic.Int32 // its jobs that a jobRunner has stopped waiting for

	// state.mu guards these.
	synced  Position // what Sync last returned
	durable Position // what its own segments are fsynced to; behind synced with NoSync or the redo log
	// unloggedTo is the offset after the last batch that the redo log lacks. Only an fsync of the log's
	// own segments makes that batch durable.
	unloggedTo int64
	round      *round // of the log's last record in the redo log
}

// Sync makes all that has been appended durable, and returns that end. It waits for the redo log's
// fsync if that has all the new batches, and otherwise fsyncs the log's segments. Calls that wait behind
// one fsync share the next. After a failed fsync of a segment the log refuses every change for good,
// because the data may be lost whatever a retry says.
//
// With Options.NoSync it only moves Synced to the end, unless FlushDue.
func (d *durability) Sync() (Position, error) {
	goal := d.beginSync()
	if d.awaitRedo(goal) {
		return d.Synced(), nil
	}
	err := goal.err
	if err == nil {
		err = d.makeRecoverable(goal.end.Offset)
	}
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	if err == nil {
		d.reach(goal)
	}
	return d.synced, d.state.storageError("syncing", err)
}

// SyncTogether does the work of Sync with at most one fsync of the redo log, and returns which logs it
// has synced. The others need a Sync of their own.
func SyncTogether(logs ...*Log) (synced []bool) {
	goals := make([]syncGoal, len(logs))
	for i, l := range logs {
		goals[i] = l.beginSync()
	}
	synced = make([]bool, len(logs))
	for i, l := range logs {
		synced[i] = l.awaitRedo(goals[i])
	}
	return synced
}

// A syncGoal is what one sync must make durable.
type syncGoal struct {
	end         Position
	truncations int64
	reached     bool
	round       *round // that makes it durable, if the redo log can
	err         error
}

func (d *durability) beginSync() syncGoal {
	st := d.state
	st.mu.Lock()
	defer st.mu.Unlock()
	invariant.Check(d.synced.Offset <= st.end.Offset, "no more is synced than was appended")
	goal := syncGoal{end: st.end, truncations: st.truncations.Load(), err: st.writable()}
	if goal.err == nil && !st.fsyncs() && !d.flushDue() {
		d.synced = st.end
	}
	goal.reached = goal.err == nil && d.synced == st.end
	if d.inRedo() {
		goal.round = d.round
	}
	return goal
}

// awaitRedo reports whether the goal is reached without an fsync of the log's own.
func (d *durability) awaitRedo(goal syncGoal) bool {
	if goal.reached || goal.round == nil {
		return goal.reached
	}
	d.redo.commit(goal.round)
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	if !d.inRedo() { // the round may have been lost
		return false
	}
	d.reach(goal)
	return true
}

// reach is called with state.mu held.
func (d *durability) reach(goal syncGoal) {
	if d.state.truncations.Load() == goal.truncations && goal.end.Offset > d.synced.Offset {
		d.synced = goal.end
	}
}

// CanShareSync reports, without I/O, whether SyncTogether could sync the log as it is now.
func (d *durability) CanShareSync() bool {
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	return d.inRedo()
}

// inRedo reports whether the redo log has all that recovery would otherwise miss. The caller holds state.mu.
func (d *durability) inRedo() bool {
	return d.unloggedTo <= d.durable.Offset && !d.state.hasUnsavedGap() && d.state.writable() == nil
}

// suitsRedo reports whether so many bytes at the end of s should go through the redo log. A segment's
// first bytes do not, since a replay creates no file. The caller holds state.mu.
func (d *durability) suitsRedo(s *segment.Segment, size int) bool {
	st := d.state
	waiting := st.end.Bytes - d.synced.Bytes + int64(size)
	return st.fsyncs() && s.Size > 0 && waiting <= st.store.options.redoBytes && !st.store.files.Crowded()
}

// noteAppend follows the append of batches at a position of s. It copies them to the redo log, if they
// suit it. The caller holds state.mu, and has applied the batches since it took that.
func (d *durability) noteAppend(s *segment.Segment, position int64, batches []byte, suitsRedo bool) {
	if suitsRedo {
		if r := d.redo.add(d, redo.Record{Log: d.state.name, Base: s.Base, Position: position, Data: batches}); r != nil {
			d.round = r
			return
		}
	}
	d.unloggedTo = d.state.end.Offset
}

// distrustRedo leaves all that has been appended to an fsync of the log's own segments.
func (d *durability) distrustRedo() {
	d.state.mu.Lock()
	defer d.state.mu.Unlock()
	d.unloggedTo = d.state.end.Offset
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
	defer d.state.mu.Unlock()
	return MayPass(d.state.failure)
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
	size   int64
	rolled bool
}

func (s unsyncedSegment) sync() error {
	if s.rolled {
		if err := s.Data.Finish(s.size); err != nil {
			return err
		}
	}
	return s.Data.Sync()
}

// flushLocked is flush for a caller that holds syncLock.
func (d *durability) flushLocked(offset int64) error {
	st := d.state
	st.mu.Lock()
	end, gap, err := st.end, st.hasUnsavedGap(), d.flushable()
	if err != nil || offset <= d.durable.Offset {
		st.mu.Unlock()
		return err
	}
	// It includes a segment that ends at the durable offset, which may have been trimmed since.
	work, created := make([]unsyncedSegment, 0, 4), false
	for _, s := range st.segmentsFrom(d.durable.Offset - 1) {
		if s.Size > 0 {
			work, created = append(work, unsyncedSegment{s, s.Size, s != st.active()}), created || !s.NameSynced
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
	}
	invariant.Check(st.start <= end.Offset && end.Offset <= st.end.Offset, "the durable offset lies within the log")
	d.durable = end
	if end.Offset > d.synced.Offset && !gap {
		d.synced = end
	}
	return nil
}

// flushable returns why the segments cannot be fsynced. The caller holds state.mu.
func (d *durability) flushable() error {
	st := d.state
	switch {
	case st.closed:
		return filecache.ErrClosed
	case MayPass(st.failure) && d.redo.holds(st.name):
		// A truncation leaves the redo log first, so this log only failed to undo a write past its end. Its
		// batches are whole, and it cannot be opened again until they have left the redo log.
		return nil
	}
	return st.failure
}

func (d *durability) syncFiles(work []unsyncedSegment, created bool) (err error) {
	for _, w := range work {
		// A closed segment is one that retention or compaction has just deleted.
		if err := vfs.Ignore(w.sync(), filecache.ErrClosed); err != nil {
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

// leaveRedo makes sure that the redo log has no record of the log. The caller holds none of its locks.
func (d *durability) leaveRedo() error {
	if !d.redo.holds(d.state.name) {
		return nil
	}
	// The log's own fsync comes first, so that its failure is the error that is returned.
	if err := d.flushAll(); err != nil {
		return err
	}
	err := d.redo.drain()
	if !d.redo.holds(d.state.name) {
		return nil // an error may be of the other file
	}
	return cmp.Or(err, errors.New("its records cannot be dropped from the redo log yet"))
}
