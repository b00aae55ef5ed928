package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/commitlog/aside"
	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// OpenStore opens or creates a store. It leaves no log open.
func OpenStore(fsys vfs.FS, dir string, options Options) (*Store, error) {
	orDefault(&options.MaxOpenFiles, 512)
	orDefault(&options.redoFileBytes, maxRedoFileBytes)
	orDefault(&options.redoBytes, MaxRedoBytes)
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
	s.redo.init(s.services, &s.jobs)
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
	return s.replayRedo(sizes)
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
