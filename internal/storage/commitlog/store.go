package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog/aside"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/commitlog/syncmark"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A store's own files start with a character that no log's name may start with.
const (
	reservedPrefix = "@"
	checkpointName = reservedPrefix + "checkpoint"
	marksName      = reservedPrefix + "synced"
	asideName      = reservedPrefix + "aside"
	removedName    = reservedPrefix + "removed"
	maxNameBytes   = 255
)

func validName(name string) bool {
	return filepath.IsLocal(name) && name != "." && len(name) <= maxNameBytes &&
		!strings.HasPrefix(name, reservedPrefix) && !strings.ContainsAny(name, "/\\\x00")
}

// Options are a store's settings. The zero value of each is a good default.
type Options struct {
	// MaxOpenFiles limits the open segments and indexes. The default is 512.
	MaxOpenFiles int
	// NoSync makes Log.Sync only publish the end. Checkpoints, Close, retention and compaction still fsync.
	NoSync bool
	// CompactionMapBytes limits the memory for keys in each running Log.Compact. The default is 64 MiB.
	CompactionMapBytes int
	compactionSecret   [16]byte // lets a seeded test repeat itself; by default each pass draws its own
	// MaxProducers limits the producers of all logs together, each counted once for each log that
	// knows it. The default is 1,000,000.
	MaxProducers int64
	// CheckpointReserveBytes is kept free in the checkpoint file. The default is none.
	CheckpointReserveBytes int64
	// AfterFunc runs f after d, unless stopped. Without it, a checkpoint waits for a log that hangs.
	AfterFunc func(d time.Duration, f func()) (stop func() bool)
	Logger    *slog.Logger
	// Age returns how long before now a timestamp surely was, and so decides when things expire. It is
	// called with a log's mutex held. The default subtracts.
	Age func(timestamp, now int64) int64

	// Tests lower these, which stand for maxRedoFileBytes, MaxRedoBytes and filecache.PieceBytes.
	redoFileBytes, redoBytes int64
	pieceBytes               int
}

// services is what all the logs of a store use.
type services struct {
	fs            vfs.FS
	dir           string
	options       Options
	files         *filecache.Cache
	marks         *syncmark.File
	aside         *aside.Dir
	health        health
	producerLimit producerLimit
	jitterSeed    maphash.Seed
}

func newServices(fsys vfs.FS, dir string, options Options) *services {
	s := &services{fs: fsys, dir: dir, options: options, jitterSeed: maphash.MakeSeed()}
	s.files = filecache.New(fsys, options.MaxOpenFiles)
	s.files.PieceBytes = cmp.Or(options.pieceBytes, filecache.PieceBytes)
	s.marks, s.aside = syncmark.New(s.files, s.pathOf(marksName)), aside.New(fsys, s.pathOf(asideName))
	return s
}

func (s *services) pathOf(name string) string { return filepath.Join(s.dir, name) }

func (s *services) redoFiles() [2]*redo.File { return redo.Files(s.fs, s.marks, s.dir, validName) }

func (s *services) storageError(doing string, err error) error {
	if err == nil {
		return nil
	}
	return errcode.Errorf(kerr.KafkaStorageError, "%s in %s: %w", doing, s.dir, err)
}

// Store is a directory of logs. It is safe for concurrent use. The caller must keep other processes
// out of the directory.
type Store struct {
	*services
	checkpoints checkpointWriter
	redo        redoLog
	jobs        jobRunner
	changed     queue[*durability] // the logs that have changed since the last checkpoint

	checkpointLock, purgeLock iolock.Mutex

	mu      sync.Mutex
	idle    sync.Cond // signalled when a slot stops being busy
	logs    map[string]*slot
	removed map[string]bool // the names in the removed directory
	closed  bool
}

// A slot is a log that exists. Whoever has set busy owns the other fields.
type slot struct {
	busy     bool
	log      *Log // if it is open
	hasDir   bool
	recorded bool   // the checkpoint file had a record of it when it was last closed or loaded
	state    []byte // that record, until the log is opened
	// unrestored are its records in the redo log that could not be replayed yet.
	unrestored []unrestoredRecords
	// lostCopies are its records that were damaged in the redo file, as far as they can be read.
	lostCopies []redo.Record
}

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

func (s *Store) openLogs() (logs []*Log) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, each := range s.logs {
		if !each.busy && each.log != nil {
			logs = append(logs, each.log)
		}
	}
	return logs
}

// withSlot calls use while nothing else can use that name's slot.
func (s *Store) withSlot(name string, use func(*slot) error) error {
	if !validName(name) {
		return fmt.Errorf("a log's name must be a file name of up to %d bytes that does not start with %s",
			maxNameBytes, reservedPrefix)
	}
	s.mu.Lock()
	s.awaitIdle(name)
	if s.closed {
		s.mu.Unlock()
		return filecache.ErrClosed
	}
	owned := cmp.Or(s.logs[name], new(slot))
	s.logs[name], owned.busy = owned, true
	s.mu.Unlock()

	err := use(owned)

	s.mu.Lock()
	defer s.mu.Unlock()
	owned.busy = false
	if owned.log == nil && !owned.hasDir && !owned.recorded {
		delete(s.logs, name)
	}
	s.idle.Broadcast()
	return err
}

// awaitIdle is called with mu held.
func (s *Store) awaitIdle(name string) {
	for s.logs[name] != nil && s.logs[name].busy {
		s.idle.Wait()
	}
}

// Open recovers a log, or creates it. A new log costs no I/O, and is not on disk, until its first
// append. Different logs may be opened at once.
func (s *Store) Open(name string, config Config) (*Log, error) {
	l := s.newLog(name, config)
	if err := s.withSlot(name, func(owned *slot) error { return s.open(l, owned) }); err != nil {
		return nil, l.storageError("opening", err)
	}
	return l, nil
}

func (s *Store) open(l *Log, owned *slot) error {
	if owned.log != nil {
		return errors.New("it is open already")
	} else if err := s.finishReplay(l.name, owned); err != nil {
		return err
	}
	s.mu.Lock()
	reused := s.removed[l.name]
	s.mu.Unlock()
	if reused {
		if err := s.purge(); err != nil {
			return err
		}
	}
	l.checkpointLock.Lock() // a checkpoint must not see the log half recovered
	err := l.recover(owned)
	l.mu.Lock()
	l.closed = err != nil
	invariant.Check(l.closed || l.contiguous(), "recovery leaves the segments contiguous")
	l.recountProducers()
	l.mu.Unlock()
	l.checkpointLock.Unlock()
	if err != nil {
		l.close()
		return err
	}
	owned.log, owned.state = l, nil
	if l.damagedTail == nil {
		owned.lostCopies = nil // after a truncation they would seem to be missing
	}
	return nil
}

// CloseLog syncs and closes one log, so that it can be opened again.
func (s *Store) CloseLog(name string) error {
	return s.storageError(fmt.Sprintf("closing log %q", name), s.withSlot(name, func(owned *slot) (err error) {
		l := owned.log
		if l == nil {
			return nil
		}
		l.stop()
		switch {
		case l.damagedTail != nil:
		case l.Interrupted():
			// Whatever it last recorded must be durable before recovery acts on that.
			err = errors.Join(l.leaveRedo(), s.checkpoints.save())
		default:
			err = errors.Join(l.leaveRedo(), l.checkpoint())
		}
		if err == nil {
			s.vacate(owned)
		}
		return err
	}))
}

// vacate closes a slot's stopped log, so that it can be opened again.
func (s *Store) vacate(owned *slot) {
	l := owned.log
	l.close()
	owned.log, owned.hasDir = nil, l.hasDir
	owned.state, owned.recorded = s.checkpoints.stateOf(l.name)
}

// Checkpoint syncs the logs that have changed, and records their ends as their recovery points. A log
// that fails or hangs does not hold back the others. It does no I/O when nothing has changed.
func (s *Store) Checkpoint() error {
	s.checkpointLock.Lock()
	defer s.checkpointLock.Unlock()
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return nil
	}
	return s.checkpoint()
}

func (s *Store) checkpoint() error {
	drainErr := s.redo.drainAndIdle()
	seen := map[*durability]bool{}
	logs := slices.DeleteFunc(s.changed.takeAll(), func(d *durability) bool {
		twice := seen[d] // as a log whose job hung may be
		seen[d] = true
		return twice
	})
	taken := make([]snapshot, len(logs))
	errs := s.jobs.run(logs, func(i int) (err error) {
		taken[i], err = logs[i].dequeue()
		return err
	}, func(late int) {
		if taken[late].log == nil || s.checkpoints.save(taken[late]) != nil {
			logs[late].requeue()
		}
	})
	var snapshots []snapshot
	for i, err := range errs {
		if err == nil {
			snapshots = append(snapshots, taken[i])
		}
	}
	err := s.checkpoints.save(snapshots...)
	if err == nil {
		err = s.purge()
	}
	return errors.Join(s.storageError("recording a checkpoint", cmp.Or(err, drainErr)), summarize(errs))
}

// summarize keeps a failing disk from making a message of 10,000 lines.
func summarize(errs []error) error {
	failed := slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	if len(failed) > 1 {
		return errcode.Errorf(kerr.KafkaStorageError, "%d logs failed; the first: %w", len(failed), failed[0])
	}
	return cmp.Or(failed...)
}

// Close syncs and closes every log. The next Open of each scans nothing.
func (s *Store) Close() error {
	s.checkpointLock.Lock()
	defer s.checkpointLock.Unlock()
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return nil
	}
	s.closed = true
	var logs []*Log
	for _, name := range slices.Sorted(maps.Keys(s.logs)) {
		s.awaitIdle(name)
		if open := s.logs[name]; open != nil && open.log != nil {
			logs = append(logs, open.log)
		}
	}
	s.mu.Unlock()

	for _, l := range logs {
		l.stop()
	}
	s.jobs.running.Wait()
	err := s.checkpoint()
	s.jobs.running.Wait()
	if errors.Is(err, errHung) {
		err = s.checkpoint() // a log that was only slow has been synced by now
		s.jobs.running.Wait()
	}
	errs := make([]error, len(logs))
	for i, l := range logs {
		errs[i] = l.storageError("closing", l.deleteObsolete())
		l.close()
	}
	s.redo.close()
	s.marks.Close()
	return errors.Join(err, summarize(errs))
}
