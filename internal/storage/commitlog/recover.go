package commitlog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/commitlog/aside"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/commitlog/syncmark"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A recovery brings a log's checkpointed state up to date with its directory. What lies past the
// recovery point is the tail. Nobody else can use the log yet, so it takes no lock.
type recovery struct {
	*logState
	listing
	// rebuilding means that the checkpoint was lost. Nothing is known then, except that every segment
	// before the last should be whole.
	rebuilding bool
	// mayLackSegments says that an operator asked for the rebuild, and so accepted gaps.
	mayLackSegments bool
	lostCopies      []redo.Record
	mark            syncmark.Mark
	lastReplayed    int64       // where the log ended before the latest batch
	stopped         *replayStop // the latest
	replayed        map[*segment.Segment]bool
}

// recover is called with checkpointLock held.
func (l *Log) recover(from *slot) error {
	rebuilding := from.recorded && len(from.state) <= len(lostState)
	if from.recorded && !rebuilding {
		if err := l.decode(from.state); err != nil {
			l.segments = nil
			return err
		}
		for _, s := range l.segments {
			s.Attach(l.store.files, l.dir)
			s.SyncedSize, s.NameSynced, s.Data.Create, s.Data.CloseUnsynced = s.Size, s.Size > 0, s.Size == 0, !l.fsyncs()
		}
		l.placeSegments()
	} else {
		l.compaction.nextHorizon = never
		l.startSegment(emptyAt(0))
	}
	l.savedEnd, l.hasDir, l.parentSynced = l.end.Offset, from.hasDir, from.hasDir
	if l.resetting {
		l.durable = l.end
		if err := l.finishReset(); err != nil {
			return err
		}
	}
	r := recovery{
		logState: &l.logState, rebuilding: rebuilding, mayLackSegments: len(from.state) == 0, lostCopies: from.lostCopies,
		mark: l.store.marks.Get(l.name), lastReplayed: unknown, replayed: map[*segment.Segment]bool{},
	}
	if from.hasDir || from.recorded {
		if err := r.run(); err != nil {
			return err
		}
	} else if tail := r.findDamagedTail(); tail != nil {
		return tail.Damage
	}
	l.synced, l.durable, l.describedTo = l.end, l.end, l.end.Offset
	l.verifier.suspectAll() // the tail too, since its epochs could not be checked before they were all known
	l.withdrawEpochsPromise()
	if !l.keepsProducers && l.producers.Len() > 0 {
		l.changed() // so that the next checkpoint makes that promise
	}
	if rebuilding {
		l.compaction.removedTo = max(l.compaction.removedTo, l.rewrittenTo)
		l.changed()
		return l.checkpointWith(l.flush) // another rebuild would take an unsynced segment for a damaged one
	}
	if len(r.replayed) > 0 && l.damagedTail == nil {
		// The tail has just been synced, and the redo file that may have shown that it was durable is gone.
		l.store.marks.Raise(l.name, l.end.Offset, l.lastEpoch())
	}
	return nil
}

func (r *recovery) run() (err error) {
	if r.listing, err = r.list(); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the log is %w: %w", fileformat.ErrDamaged, err)
	} else if err != nil {
		return err
	}
	if short := r.shortSegments(&r.segmentList); short != nil {
		return r.shortError(short[0])
	}
	recordedStart := r.start
	var compacted segment.Extent // of the compacted segments that the checkpoint lacks, the one that ends last
	for _, e := range r.found {
		if e.Generation > r.generation && e.Next > compacted.Next {
			compacted = e
		}
	}
	if err := r.replayTail(); err != nil {
		return err
	}
	if r.listedStart > r.end.Offset {
		r.skipTo(r.listedStart)
	}
	if r.active().Generation > 0 && r.active().Next == r.end.Offset {
		r.startSegment(emptyAt(r.end.Offset))
	}
	if compacted.Next > r.end.Offset { // compaction takes only what is durable, so no crash can cause this
		return fmt.Errorf("the log is %w: %s was compacted from offsets up to %d, but the log breaks off at %d",
			fileformat.ErrDamaged, r.pathOf(compacted.FileName(segment.DataSuffix)), compacted.Next, r.end.Offset)
	}
	if tail := r.findDamagedTail(); tail != nil {
		if err := r.openUpTo(tail); err != nil {
			return err
		}
	}
	if r.listedStart > r.start {
		r.dropBefore(r.listedStart)
	}
	for _, s := range r.obsolete {
		s.Close()
	}
	r.obsolete = nil
	r.placeSegments()
	if r.damagedTail != nil {
		return nil // its files stay as they are
	}
	if _, ok := r.sizes[startFileName(r.start)]; !ok {
		_ = r.touchStart(r.start) // if it fails, recordStart tries again
	}
	if unwanted := r.unwantedFiles(); len(unwanted) > 0 || len(r.replayed) > 0 || r.start != recordedStart {
		return r.repairFiles(unwanted)
	}
	return nil
}

// unwantedFiles returns the files that the recovered log has no use for.
func (r *recovery) unwantedFiles() (names []string) {
	wanted := map[string]bool{startFileName(r.start): true}
	for _, s := range r.segments {
		for _, f := range s.Files() {
			// An index may describe bytes that a repair by hand or a truncation has removed. Writing over
			// it would not do, since new rows are not fsynced.
			wanted[filepath.Base(f.Path)] = !r.rebuilding && s.Size > 0 || f != &s.Index.File
		}
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.sizes)), func(name string) bool { return wanted[name] })
}

// repairFiles makes the directory match the recovered state, durably.
func (r *recovery) repairFiles(unwanted []string) error {
	fsys, repairing := r.store.fs, r.pathOf(repairingName)
	// A log must open on a full disk, or nothing could be deleted from it.
	err := vfs.Ignore(r.store.files.Touch(repairing), syscall.ENOSPC)
	if err != nil {
		return err
	}
	r.keepTornTail(unwanted)
	if len(unwanted) > 0 { // the names that make files unwanted must be durable before those files go
		err = fsys.SyncDir(r.dir)
	}
	for _, s := range r.segments {
		if _, exists := r.sizes[filepath.Base(s.Data.Path)]; err == nil && (r.replayed[s] || exists && s == r.active()) {
			err = r.syncRecovered(s)
		}
	}
	for _, name := range unwanted {
		if err == nil && name != repairingName {
			err = fsys.Remove(r.pathOf(name))
		}
	}
	if err == nil {
		err = fsys.SyncDir(r.dir)
	}
	if err != nil {
		return err
	}
	return vfs.Ignore(fsys.Remove(repairing), fs.ErrNotExist)
}

// keepTornTail copies aside what lies past the recovered end, and logs that it is dropped. The copies
// are named as segments are, so that Salvage and `pawl log dump` can read them.
func (r *recovery) keepTornTail(unwanted []string) {
	var torn []aside.Piece
	for _, s := range r.segments {
		if size := r.sizeOf(&s.Data.File); r.replayed[s] && size > s.Size {
			name := emptyAt(s.Next).FileName(segment.DataSuffix)
			torn = append(torn, aside.Piece{Path: s.Data.Path, Name: name, From: s.Size, To: size})
		}
	}
	for _, e := range r.found {
		if name := e.FileName(segment.DataSuffix); e.Base > r.end.Offset && slices.Contains(unwanted, name) {
			torn = append(torn, aside.Piece{Path: r.pathOf(name), Name: name, To: r.sizes[name]})
		}
	}
	if len(torn) == 0 {
		return
	}
	cause := errors.New("unsynced segments follow a gap")
	if r.stopped != nil {
		cause = r.stopped.Damage
	}
	r.store.options.Logger.Warn("cutting a torn tail, which no fsync is known to have covered",
		"log", r.name, "offset", r.end.Offset, "kept_in", r.store.aside.Keep(r.name, torn...), "cause", cause)
}

// syncRecovered truncates a segment to its recovered size and makes it durable. It first writes the
// tail again: after a failed fsync and a restart, the kernel may still serve bytes that it will never
// put on the disk.
func (r *recovery) syncRecovered(s *segment.Segment) error {
	if !r.rebuilding {
		_, err := vfs.Send(io.NewOffsetWriter(s.Data, s.SyncedSize), s.Data, s.SyncedSize, s.Size-s.SyncedSize)
		if vfs.Ignore(err, syscall.ENOSPC) != nil { // a full copy-on-write disk must still open
			return err
		}
	}
	if r.sizeOf(&s.Data.File) > s.Size && r.sizeOf(&s.Index.File) > 0 {
		if err := s.Index.TrimFile(); err != nil {
			return err
		}
	}
	s.SyncedSize, s.NameSynced = s.Size, true
	return s.Data.TruncateAndSync(s.Size)
}
