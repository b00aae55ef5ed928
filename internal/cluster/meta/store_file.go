package meta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	// journalSlackBytes is how far a journal may outgrow twice its content before
	// it is rewritten.
	journalSlackBytes = 1 << 20
	// ReserveBytes of zeros are usually kept at the journal's end, in addition to a Txn's RoomBytes, so that on
	// a full disk a node can still start, delete a topic or shorten its retention.
	ReserveBytes = 64 << 10
)

// fileStore is the Store of a cluster of one: a journal of changes in one file.
type fileStore struct {
	fs           vfs.FS
	path         string
	slackBytes   int64
	reserveBytes int64

	mu         iolock.Mutex // guards the fields below
	file       vfs.File
	sizeBytes  int64 // without the zeros at the end
	fileBytes  int64
	liveBytes  int64 // roughly the size of a rewritten journal
	revision   int64
	entries    map[string]Entry
	apply      func(Change)
	rewriteDue bool
	failed     error // once set, every commit fails with it
}

// OpenFile opens the single-node store at path, and creates it if it is absent.
func OpenFile(files vfs.FS, path string) (Store, error) {
	return OpenFileWithReserve(files, path, ReserveBytes)
}

// OpenFileWithReserve is OpenFile with a reserve of another size.
func OpenFileWithReserve(files vfs.FS, path string, reserveBytes int64) (Store, error) {
	s := &fileStore{
		fs: files, path: path, slackBytes: journalSlackBytes, reserveBytes: reserveBytes, mu: iolock.New(), entries: map[string]Entry{},
	}
	if err := s.load(); err != nil {
		return nil, fmt.Errorf("opening the metadata journal %s: %w", path, err)
	}
	return s, nil
}

// WriteFile replaces the single-node store at path by one that holds the entries.
func WriteFile(files vfs.FS, path string, entries []Entry) error {
	s := &fileStore{fs: files, path: path, entries: map[string]Entry{}}
	change := Change{Revision: 1, Entries: slices.Clone(entries)}
	for i := range change.Entries {
		change.Entries[i].Revision = change.Revision
	}
	s.absorb(change)
	if err := s.rewrite(); err != nil {
		return fmt.Errorf("writing the metadata journal %s: %w", path, err)
	}
	return s.file.Close()
}

func (s *fileStore) load() error {
	data, err := vfs.ReadFile(s.fs, s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return s.rewrite()
	}
	if err != nil {
		return err
	}
	written := bytes.TrimRight(data, "\x00")
	changes, torn, err := decodeJournal(written)
	if err != nil {
		return err
	}
	for _, change := range changes {
		// Leased keys ended with the process that wrote them.
		for i, entry := range change.Entries {
			if entry.Leased {
				change.Entries[i].Value = nil
			}
		}
		s.absorb(change)
	}
	if torn {
		return s.rewrite()
	}
	if err := s.reopen(len(data)); err != nil {
		return err
	}
	s.sizeBytes = int64(len(written))
	// After a kill, what was just read may still be only in the page cache.
	if err := errors.Join(s.file.Sync(), s.fs.SyncDir(filepath.Dir(s.path))); err != nil {
		return errors.Join(err, s.file.Close())
	}
	return nil
}

func (s *fileStore) reopen(sizeBytes int) error {
	file, err := s.fs.OpenFile(s.path, os.O_RDWR)
	if err != nil {
		return err
	}
	if s.file != nil {
		_ = s.file.Close() // it was replaced, and all of it was synced
	}
	s.file, s.sizeBytes, s.fileBytes = file, int64(sizeBytes), int64(sizeBytes)
	return nil
}

// rewrite replaces the journal by one change that holds everything.
func (s *fileStore) rewrite() error {
	whole := s.content()
	line, err := encodeChange(whole)
	if err != nil {
		return err
	}
	data := slices.Concat([]byte(journalHeader), line, encodeSeal(whole))
	if err := vfs.ReplaceFile(s.fs, s.path, data); err != nil {
		return err
	}
	return s.reopen(len(data))
}

func (s *fileStore) content() Change {
	return Change{Revision: s.revision, Entries: slices.SortedFunc(maps.Values(s.entries), byKey)}
}

func (s *fileStore) absorb(change Change) {
	const entryOverheadBytes = 40
	s.revision = change.Revision
	for _, entry := range change.Entries {
		if old, ok := s.entries[entry.Key]; ok {
			s.liveBytes -= int64(len(old.Key) + len(old.Value) + entryOverheadBytes)
			delete(s.entries, entry.Key)
		}
		if entry.Value != nil {
			s.liveBytes += int64(len(entry.Key) + len(entry.Value) + entryOverheadBytes)
			s.entries[entry.Key] = entry
		}
	}
}

func (s *fileStore) Watch(apply func(Change)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.apply = apply
	apply(s.content())
	return nil
}

func (s *fileStore) Commit(ctx context.Context, txn Txn) (int64, error) {
	if !s.mu.LockUnless(ctx.Done()) {
		return 0, ctx.Err()
	}
	defer s.mu.Unlock()
	if !holds(txn.Expect, s.entries) {
		return 0, ErrConflict
	}
	change := planChange(s.entries, s.revision+1, txn)
	if err := s.append(change, txn.RoomBytes); err != nil {
		return 0, fmt.Errorf("writing the metadata journal: %w", err)
	}
	s.absorb(change)
	if s.apply != nil {
		s.apply(change)
	}
	return change.Revision, nil
}

func (s *fileStore) Read(ctx context.Context, prefix string) ([]Entry, error) {
	if !s.mu.LockUnless(ctx.Done()) {
		return nil, ctx.Err()
	}
	defer s.mu.Unlock()
	if errors.Is(s.failed, fs.ErrClosed) {
		return nil, s.failed
	}
	return entriesUnder(s.entries, prefix), nil
}

// Refresh has nothing to wait for, since Commit calls apply.
func (s *fileStore) Refresh(context.Context) error { return nil }

func (s *fileStore) Shared() bool { return false }

func (s *fileStore) append(change Change, roomBytes int64) error {
	if s.failed != nil {
		return s.failed
	}
	if s.rewriteDue || s.sizeBytes > 2*s.liveBytes+s.slackBytes {
		// A failed rewrite may have replaced the file, so nothing is appended until a rewrite succeeds. If the
		// disk was merely full and the old file is still in place, appending is safe.
		err := s.rewrite()
		s.rewriteDue = err != nil && (!errors.Is(err, syscall.ENOSPC) || !s.inPlace())
		if s.rewriteDue {
			return err
		}
	}
	line, err := encodeChange(change)
	if err != nil {
		return err
	}
	seal := encodeSeal(change)
	if err := s.makeRoom(int64(len(line)+len(seal)), roomBytes); err != nil {
		return err
	}
	for _, data := range [][]byte{line, seal} {
		if _, s.failed = s.file.WriteAt(data, s.sizeBytes); s.failed == nil {
			s.failed = s.file.Sync()
		}
		if s.failed != nil {
			return s.failed
		}
		s.sizeBytes += int64(len(data))
	}
	return nil
}

// inPlace reports whether the open file is still the journal. A rewritten journal would be far shorter.
func (s *fileStore) inPlace() bool {
	entries, err := s.fs.List(filepath.Dir(s.path))
	return err == nil && slices.ContainsFunc(entries, func(e vfs.Entry) bool {
		return e.Name == filepath.Base(s.path) && e.Size >= s.sizeBytes
	})
}

// makeRoom extends the zeros at the end of the file. It fails only if the needed bytes do not fit even there.
func (s *fileStore) makeRoom(needed, roomBytes int64) error {
	if s.sizeBytes+needed+roomBytes+s.reserveBytes/2 <= s.fileBytes {
		return nil
	}
	n, err := s.file.WriteAt(make([]byte, s.sizeBytes+needed+roomBytes+s.reserveBytes-s.fileBytes), s.fileBytes)
	s.fileBytes += int64(n)
	if s.sizeBytes+needed <= s.fileBytes {
		return nil
	}
	return err
}

func (s *fileStore) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failed = fs.ErrClosed
	return s.file.Close()
}
