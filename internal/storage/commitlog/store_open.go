package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/aside"
	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// OpenStore opens or creates a store. It leaves no log open.
func OpenStore(fsys vfs.FS, dir string, options Options) (*Store, error) {
	orDefault(&options.MaxOpenFiles, 512)
	orDefault(&options.MaxProducers, 1_000_000)
	orDefault(&options.CompactionMapBytes, 64<<20)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.Age == nil {
		options.Age = func(timestamp, now int64) int64 { return now - timestamp }
	}
	if options.AfterFunc == nil {
		options.AfterFunc = func(time.Duration, func()) func() bool { return func() bool { return true } }
	}
	s := &Store{
		services: newServices(fsys, dir, options), checkpointLock: iolock.New(), purgeLock: iolock.New(),
		logs: map[string]*slot{}, removed: map[string]bool{},
	}
	s.idle.L, s.jobs.options = &s.mu, &s.options
	s.producerLimit = producerLimit{options: &s.options, openLogs: s.openLogs}
	s.checkpoints = checkpointWriter{
		lock: iolock.New(), uncommitted: map[*logState]snapshot{},
		file: checkpoint.New(fsys, s.pathOf(checkpointName), options.CheckpointReserveBytes),
	}
	s.shared = sharedSync{
		store: s.services, jobs: &s.jobs, drainLock: iolock.New(), writeLock: iolock.New(),
		file: s.redoFile(), members: map[string]*durability{},
	}
	if err := s.load(); err != nil {
		s.marks.Close()
		return nil, s.storageError("opening the logs", err)
	}
	return s, nil
}

func (s *Store) load() error {
	// A killed process may have left names that are visible but not durable.
	if err := vfs.MakeDir(s.fs, s.removedDir()); err != nil {
		return err
	}
	if err := s.fs.SyncDir(s.removedDir()); err != nil {
		return err
	}
	entries, err := s.fs.List(s.dir)
	if err != nil {
		return err
	}
	sizes := map[string]int64{}
	for _, e := range entries {
		sizes[e.Name] = e.Size
		if e.Dangling {
			return danglingLink(s.pathOf(e.Name))
		} else if e.Dir && validName(e.Name) {
			s.logs[e.Name] = &slot{hasDir: true}
		}
	}
	if err := s.loadCheckpoint(sizes); err != nil {
		return err
	}
	if err := s.marks.Load(); err != nil {
		return err
	}
	if entries, err = s.fs.List(s.removedDir()); err != nil {
		return err
	}
	for _, e := range entries {
		s.removed[e.Name] = true
		if err := s.deleteRemovedFiles(e.Name); err != nil {
			s.options.Logger.Warn("deleting a removed log failed, and will be tried again", "log", e.Name, "error", err)
		}
	}
	for name, state := range s.checkpoints.file.States {
		if !s.removed[name] && validName(name) {
			s.logs[name] = &slot{hasDir: s.logs[name] != nil, recorded: true, state: state}
		}
	}
	if _, crashed := sizes[redo.Name]; crashed {
		return s.replayRedo()
	}
	return s.marks.Erase(redo.Name) // an earlier release deletes the file and leaves the mark
}

// loadCheckpoint has every log rebuilt from its segments if the checkpoint file is missing or damaged.
func (s *Store) loadCheckpoint(sizes map[string]int64) error {
	cause := s.checkpoints.file.Load()
	_, hasMarks := sizes[marksName]
	var state []byte
	switch {
	case IsDamage(cause):
		// Any log's last record may be the damaged one, and an earlier record may describe other files.
		whole := aside.Piece{Path: s.pathOf(checkpointName), Name: checkpointName, To: sizes[checkpointName]}
		kept := s.aside.Keep(checkpointName, whole)
		s.noteRebuilt(fmt.Errorf("%w; every log will be scanned, and the old file is kept in %s", cause, kept))
		state = lostState
	case !errors.Is(cause, fs.ErrNotExist):
		return cause
	case hasMarks:
		// Whoever deleted the checkpoint file asks for the segments to be taken as they are.
		if err := errors.Join(s.fs.Remove(s.pathOf(marksName)), s.fs.SyncDir(s.dir)); err != nil {
			return err
		}
	}
	return s.checkpoints.file.Replace(s.Names(), state)
}

// replayRedo durably writes the records that a crash left in the redo file into their segments, before
// any log is opened. A log for which that fails keeps its records, and cannot be opened.
func (s *Store) replayRedo() error {
	file := s.shared.file
	found, err := file.Read()
	if err != nil {
		return err
	}
	s.reportRedoDamage(found)
	byLog := map[string][]redo.Record{}
	for _, r := range found.Records {
		if s.logs[r.Log] != nil {
			byLog[r.Log] = append(byLog[r.Log], r)
		}
	}
	for _, r := range found.Lost {
		if owner := s.logs[r.Log]; owner != nil {
			r.Data = slices.Clone(r.Data[:min(len(r.Data), batch.HeaderSize)])
			owner.lostCopies = append(owner.lostCopies, r)
		}
	}
	worker.Each(slices.Sorted(maps.Keys(byLog)), workersFor(len(byLog)), func(name string) {
		records := byLog[name]
		if err := file.Restore(records); err != nil {
			s.logs[name].unrestored = fmt.Errorf("replaying %s: %w", file.Path, err)
		} else if len(found.Damage) > 0 {
			// A log's next record is written only once all before it is durable.
			s.marks.Raise(name, records[len(records)-1].FirstOffset(), unknown)
		}
	})
	for _, name := range s.Names() {
		if owner := s.logs[name]; owner.unrestored != nil {
			s.shared.members[name] = nil
		} else if len(owner.lostCopies) > 0 {
			// If the log lacks the damaged record's bytes, recovery says so in its sync mark. That must
			// happen while the redo file is still there, or a repair or an early stop would leave no sign
			// that they were acknowledged. Whoever opens the log to use it meets any error again.
			if l, err := s.Open(name, Config{}); err == nil {
				l.stop()
				s.vacate(owner)
			}
		}
	}
	return s.shared.keepOnly(s.shared.members)
}

// reportRedoDamage keeps the file aside, and logs that, if not all of it can be replayed.
func (s *Store) reportRedoDamage(found redo.Contents) {
	if len(found.Damage) == 0 && !found.Torn {
		return
	}
	kept := s.aside.Keep(redo.Name, aside.Piece{Path: s.shared.file.Path, Name: redo.Name, To: found.Size})
	if len(found.Damage) == 0 {
		s.options.Logger.Warn("dropping the torn end of the redo file, which no fsync is known to have covered",
			"kept_in", kept)
		return
	}
	s.health.found.Add(int64(len(found.Damage)))
	s.options.Logger.Error("the redo file is damaged; its other records are replayed, "+
		"and a log that lacks the damaged one does not go on without it",
		"places", len(found.Damage), "kept_in", kept, "cause", found.Damage[0])
}
