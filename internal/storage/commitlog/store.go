package commitlog

import (
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A store's own files start with a character that no log's name may.
const (
	reservedPrefix = "@"
	journalName    = reservedPrefix + "checkpoint"
	redoName       = reservedPrefix + "redo"
	marksName      = reservedPrefix + "synced"
	asideDirName   = reservedPrefix + "aside"
	removedName    = reservedPrefix + "removed"
	maxNameBytes   = 255
)

// Options are a store's settings. The zero value of each is a good default.
type Options struct {
	// MaxOpenFiles limits the open segments and indexes. The default is 512.
	MaxOpenFiles int
	// NoSync makes Log.Sync only publish the end. Checkpoints, Close, retention
	// and compaction still fsync.
	NoSync bool
	// CompactionMapBytes limits the memory for keys in each running Log.Compact.
	// The default is 64 MiB.
	CompactionMapBytes int
	// MaxProducers limits the producers of all logs together, each counted once for each
	// log that knows it. The default is 1,000,000.
	MaxProducers int64
	// CheckpointReserveBytes is kept free in the checkpoint file. The default is none.
	CheckpointReserveBytes int64
	// AfterFunc runs f after d, unless stopped. Without it, a checkpoint waits for a log
	// that hangs.
	AfterFunc func(d time.Duration, f func()) (stop func() bool)
	Logger    *slog.Logger
	// Age returns how long before now a stamp surely was, and so decides when things
	// expire. It is called with a log's lock held. The default subtracts.
	Age func(stamp, now int64) int64
}

// Store is a directory of logs. It is safe for concurrent use. The caller must
// keep other processes out of the directory.
type Store struct {
	fs         vfs.FS
	dir        string
	options    Options
	files      *fileCache
	journal    journal
	redo       redo
	marks      syncMarks
	aside      asideDir
	health     health
	leftBehind leftBehind
	jitterSeed maphash.Seed
	census     producerCensus

	checkpointing gate // taken first
	purging       gate

	mu      sync.Mutex
	idle    sync.Cond
	logs    map[string]*slot
	removed map[string]bool // the names in the removed directory
	closed  bool

	queueMu sync.Mutex // taken last
	queue   []*Log     // changed since the last checkpoint
}

// A slot is a log that exists. Whoever has set busy owns the other fields.
type slot struct {
	busy     bool
	log      *Log // if it is open
	hasDir   bool
	recorded bool   // in the journal, when the store was opened
	state    []byte // that record, until the log is opened
	// unrestored is why its records in the redo file could not be replayed.
	unrestored error
	// lostCopies are its records that were damaged in the redo file, as far as they can be read.
	lostCopies []redoRecord
}

// OpenStore opens or creates a store. It leaves no log open.
func OpenStore(fsys vfs.FS, dir string, options Options) (*Store, error) {
	orDefault(&options.MaxOpenFiles, 512)
	orDefault(&options.MaxProducers, 1_000_000)
	orDefault(&options.CompactionMapBytes, 64<<20)
	if options.Age == nil {
		options.Age = func(stamp, now int64) int64 { return now - stamp }
	}
	if options.AfterFunc == nil {
		options.AfterFunc = func(time.Duration, func()) func() bool { return func() bool { return true } }
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	s := &Store{
		fs: fsys, dir: dir, options: options,
		files:      newFileCache(fsys, options.MaxOpenFiles),
		journal:    journal{fs: fsys, path: filepath.Join(dir, journalName), slackBytes: journalSlackBytes, states: map[string][]byte{}},
		jitterSeed: maphash.MakeSeed(),
		logs:       map[string]*slot{},
		removed:    map[string]bool{},
	}
	s.idle.L = &s.mu
	s.journal.reserveBytes = options.CheckpointReserveBytes
	s.redo = redo{store: s, path: filepath.Join(dir, redoName), members: map[string]*Log{}}
	s.marks.file = file{cache: s.files, path: filepath.Join(dir, marksName), create: true, lax: true}
	s.aside = asideDir{fs: fsys, path: filepath.Join(dir, asideDirName)}
	if err := s.load(); err != nil {
		s.marks.file.close()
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
	crashed := slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == redoName })
	for _, e := range entries {
		if e.Dangling {
			return danglingLink(s.dir, e.Name)
		} else if e.Dir && validName(e.Name) {
			s.logs[e.Name] = &slot{hasDir: true}
		}
	}
	if err := s.loadJournal(entries); err != nil {
		return err
	}
	if err := s.marks.load(s.fs); err != nil {
		return err
	}
	if entries, err = s.fs.List(s.removedDir()); err != nil {
		return err
	}
	for _, e := range entries {
		s.removed[e.Name] = true
		if err := s.emptyGrave(e.Name); err != nil {
			s.options.Logger.Warn("deleting a removed log failed, and will be tried again", "log", e.Name, "error", err)
		}
	}
	for name, state := range s.journal.states {
		if !s.removed[name] && validName(name) {
			s.logs[name] = &slot{hasDir: s.logs[name] != nil, recorded: true, state: state}
		}
	}
	if crashed {
		return s.redo.replay()
	}
	return s.marks.erase(redoName) // an earlier release deletes the file and leaves the mark
}

// loadJournal has every log rebuilt from its segments if the journal is missing or damaged.
func (s *Store) loadJournal(entries []vfs.Entry) error {
	cause := s.journal.load()
	var state []byte
	switch {
	case errors.Is(cause, errDamaged):
		// Any log's last record may be the damaged one, and an earlier record may be of other files.
		size := entries[slices.IndexFunc(entries, func(e vfs.Entry) bool { return e.Name == journalName })].Size
		kept := s.aside.keepIfPossible(journalName, piece{s.journal.path, 0, size, journalName})
		s.noteRebuilt(fmt.Errorf("%w; every log will be scanned, and the old file is kept in %s", cause, kept))
		state = lostState
		for name := range s.journal.states {
			s.journal.set(recordRemoved, name, nil)
		}
	case !errors.Is(cause, fs.ErrNotExist):
		return cause
	case slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == marksName }):
		// Whoever deleted the journal asks for the segments to be taken as they are.
		if err := errors.Join(s.fs.Remove(s.marks.file.path), s.fs.SyncDir(s.dir)); err != nil {
			return err
		}
	}
	for name := range s.logs {
		s.journal.set(recordState, name, state)
	}
	return s.journal.rewrite()
}

func danglingLink(dir, name string) error {
	return fmt.Errorf("%s is a symbolic link whose target cannot be reached: mount or restore the target", filepath.Join(dir, name))
}

func validName(name string) bool {
	return filepath.IsLocal(name) && name != "." && len(name) <= maxNameBytes &&
		!strings.HasPrefix(name, reservedPrefix) && !strings.ContainsAny(name, "/\\\x00")
}

func (s *Store) storageError(doing string, err error) error {
	if err == nil {
		return nil
	}
	return errcode.Errorf(kerr.KafkaStorageError, "%s in %s: %w", doing, s.dir, err)
}

// jitter returns a random number that is fixed for each segment.
func (s *Store) jitter(of *segment) uint64 { return maphash.String(s.jitterSeed, of.data.path) }

// Names returns, sorted, the logs that are open or on disk.
func (s *Store) Names() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.logs))
}

// HasFiles reports whether a log that is not open has a directory.
func (s *Store) HasFiles(name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := s.logs[name]
	return found != nil && (found.busy || found.hasDir)
}

// claim gives the caller sole use of a name's slot, until unclaim.
func (s *Store) claim(name string) (*slot, error) {
	if !validName(name) {
		return nil, fmt.Errorf("a log's name must be a file name of up to %d bytes that does not start with %s", maxNameBytes, reservedPrefix)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.logs[name] != nil && s.logs[name].busy {
		s.idle.Wait()
	}
	if s.closed {
		return nil, errClosed
	}
	if s.logs[name] == nil {
		s.logs[name] = new(slot)
	}
	s.logs[name].busy = true
	return s.logs[name], nil
}

func (s *Store) unclaim(name string, claimed *slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	claimed.busy = false
	if claimed.log == nil && !claimed.hasDir && !claimed.recorded {
		delete(s.logs, name)
	}
	s.idle.Broadcast()
}

// Open recovers a log, or creates it. A new log costs no I/O, and is not on disk,
// until its first append. Different logs may be opened at once.
func (s *Store) Open(name string, config Config) (*Log, error) {
	l := &Log{store: s, name: name, dir: filepath.Join(s.dir, name), config: config.withDefaults()}
	if err := s.open(l); err != nil {
		return nil, l.storageError("opening", err)
	}
	return l, nil
}

func (s *Store) open(l *Log) error {
	claimed, err := s.claim(l.name)
	if err != nil {
		return err
	}
	defer s.unclaim(l.name, claimed)
	if claimed.log != nil {
		return errors.New("it is open already")
	} else if claimed.unrestored != nil {
		return claimed.unrestored
	}
	s.mu.Lock()
	reused := s.removed[l.name]
	s.mu.Unlock()
	if reused {
		if err := s.purge(); err != nil {
			return err
		}
	}
	l.saving.enter() // a checkpoint must not see it half recovered
	err = l.recover(claimed)
	l.mu.Lock()
	l.closed = err != nil
	l.recount()
	l.mu.Unlock()
	l.saving.leave()
	if err != nil {
		l.close()
		return err
	}
	claimed.log, claimed.state = l, nil
	if l.breach == nil {
		claimed.lostCopies = nil // after a truncation they would seem to be missing
	}
	return nil
}

// CloseLog syncs and closes one log, so that it can be opened again.
func (s *Store) CloseLog(name string) error {
	claimed, err := s.claim(name)
	if err != nil {
		return s.storageError("closing a log", err)
	}
	defer s.unclaim(name, claimed)
	l := claimed.log
	if l == nil {
		return nil
	}
	l.stop()
	switch {
	case l.breach != nil:
	case l.Interrupted():
		err = s.journal.save(nil) // whatever it last recorded must be durable before recovery acts on that
	default:
		err = errors.Join(l.leaveRedo(), l.save())
	}
	if err != nil {
		return l.storageError("closing", err)
	}
	s.vacate(claimed)
	return nil
}

// vacate closes a slot's log, which has been stopped, so that it can be opened again.
func (s *Store) vacate(owned *slot) {
	l := owned.log
	l.close()
	owned.log, owned.hasDir = nil, l.hasDir
	owned.state, owned.recorded = s.journal.stateOf(l.name)
}

// Close syncs and closes every log. The next Open of each scans nothing.
func (s *Store) Close() error {
	s.checkpointing.enter()
	defer s.checkpointing.leave()
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return nil
	}
	s.closed = true
	var logs []*Log
	for _, name := range slices.Sorted(maps.Keys(s.logs)) {
		for s.logs[name] != nil && s.logs[name].busy {
			s.idle.Wait()
		}
		if open := s.logs[name]; open != nil && open.log != nil {
			logs = append(logs, open.log)
		}
	}
	s.mu.Unlock()

	for _, l := range logs {
		l.stop()
	}
	s.leftBehind.running.Wait()
	err := s.checkpoint()
	s.leftBehind.running.Wait()
	if errors.Is(err, errHung) {
		err = s.checkpoint() // what was only slow has been synced by now
		s.leftBehind.running.Wait()
	}
	errs := make([]error, len(logs))
	for i, l := range logs {
		errs[i] = l.storageError("closing", l.sweep())
		l.close()
	}
	s.redo.closeFile()
	s.marks.file.close()
	return errors.Join(err, summarize(errs))
}
