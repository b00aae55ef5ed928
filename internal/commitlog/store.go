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

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/vfs"
)

// A store's own files start with a character that no log's name may.
const (
	reservedPrefix = "@"
	journalName    = reservedPrefix + "checkpoint"
	redoName       = reservedPrefix + "redo"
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
	Logger             *slog.Logger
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
	jitterSeed maphash.Seed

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
}

// OpenStore opens or creates a store. It opens no log.
func OpenStore(fsys vfs.FS, dir string, options Options) (*Store, error) {
	orDefault(&options.MaxOpenFiles, 512)
	orDefault(&options.CompactionMapBytes, 64<<20)
	if options.Age == nil {
		options.Age = func(stamp, now int64) int64 { return now - stamp }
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
	s.redo = redo{store: s, path: filepath.Join(dir, redoName), members: map[string]*Log{}}
	if err := s.load(); err != nil {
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
		if e.Dir && validName(e.Name) {
			s.logs[e.Name] = &slot{hasDir: true}
		}
	}
	if err = s.journal.load(); errors.Is(err, fs.ErrNotExist) {
		for name := range s.logs {
			s.journal.set(recordState, name, nil)
		}
		err = s.journal.rewrite()
	}
	if err != nil {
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
	return nil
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
	l.mu.Unlock()
	l.saving.leave()
	if err != nil {
		l.close()
		return err
	}
	claimed.log, claimed.state = l, nil
	return nil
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
	err := s.checkpoint()
	errs := make([]error, len(logs))
	for i, l := range logs {
		errs[i] = l.storageError("closing", l.sweep())
		l.close()
	}
	s.redo.closeFile()
	return errors.Join(err, summarize(errs))
}
