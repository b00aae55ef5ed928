package vfs

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
)

// Kind is a kind of operation on a Memory.
type Kind string

// The kinds of operation that a hook sees.
const (
	OpOpen     Kind = "open" // without O_CREATE
	OpCreate   Kind = "create"
	OpClose    Kind = "close"
	OpRead     Kind = "read"
	OpWrite    Kind = "write"
	OpAllocate Kind = "allocate"
	OpTruncate Kind = "truncate"
	OpSync     Kind = "sync"
	OpSyncDir  Kind = "syncdir"
	OpMkdir    Kind = "mkdir"
	OpRemove   Kind = "remove"
	OpRename   Kind = "rename"
	OpList     Kind = "list"
	OpLock     Kind = "lock"
)

// Op is an operation that is about to happen.
type Op struct {
	Kind Kind
	Path string // for a file, as it was opened; for a rename, the old name
}

// Mutates reports whether the operation can change what a crash leaves.
func (op Op) Mutates() bool {
	return !slices.Contains([]Kind{OpOpen, OpClose, OpRead, OpAllocate, OpList, OpLock}, op.Kind)
}

// ErrSkipSync is for a hook to return. It makes a Sync or SyncDir succeed without
// making anything durable.
var ErrSkipSync = errors.New("sync skipped")

// Memory is an FS that knows what has been synced. It starts no goroutine and
// uses no channel, so it may be shared between synctest bubbles. Relative paths
// start at its root.
type Memory struct {
	hook atomic.Pointer[func(Op) error]

	mu            sync.Mutex
	root          *node
	capacityBytes int64
	usedBytes     int64
	openFiles     int
}

// NewMemory returns an empty file system of 1 TiB.
func NewMemory() *Memory { return &Memory{root: newDir(), capacityBytes: 1 << 40} }

// SetHook has hook called before each operation, on the caller's goroutine and
// with no lock held: it may block, and may call PowerCut or Kill. An error from
// it fails the operation in the worst way that a real disk may: a failed write stores
// half its bytes, and after a failed Sync the unsynced writes stay readable, but
// no later Sync makes them durable. A nil hook removes it.
func (m *Memory) SetHook(hook func(Op) error) { m.hook.Store(&hook) }

// SetCapacity limits the total size of the files. A write past the limit stores
// what fits and fails with ENOSPC. At the limit so does making a file or a directory, as on XFS.
func (m *Memory) SetCapacity(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.capacityBytes = bytes
}

// Corrupt inverts the bits of mask in one byte of a file, as a failing medium does:
// no hook sees it, and the change is there after any crash that keeps the byte.
func (m *Memory) Corrupt(path string, offset int64, mask byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	f, err := m.open(path, os.O_RDONLY)
	if err == nil && (offset < 0 || offset >= int64(len(f.node.data))) {
		err = fs.ErrInvalid
	}
	if err == nil {
		f.node.corrupt(int(offset), mask)
	}
	return pathError("corrupt", path, err)
}

// OpenFiles returns how many files and locks are open.
func (m *Memory) OpenFiles() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.openFiles
}

func (m *Memory) fault(kind Kind, path string) error {
	if hook := m.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(Op{kind, path})
	}
	return nil
}

// do runs an operation under the lock, unless the hook fails it.
func (m *Memory) do(kind Kind, path string, operation func() error) error {
	err := m.fault(kind, path)
	if err == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		err = operation()
	} else if errors.Is(err, ErrSkipSync) && kind == OpSyncDir {
		return nil
	}
	return pathError(string(kind), path, err)
}

func split(path string) []string {
	return strings.FieldsFunc(filepath.ToSlash(filepath.Clean("/"+path)), func(r rune) bool { return r == '/' })
}

func (m *Memory) findDir(names []string) (*node, error) {
	dir := m.root
	for _, name := range names {
		if dir = dir.entries[name]; dir == nil {
			return nil, fs.ErrNotExist
		} else if !dir.isDir() {
			return nil, syscall.ENOTDIR
		}
	}
	return dir, nil
}

// findParent returns the directory that holds path, and path's name in it.
func (m *Memory) findParent(path string) (*node, string, error) {
	names := split(path)
	if len(names) == 0 {
		return nil, "", syscall.EISDIR
	}
	dir, err := m.findDir(names[:len(names)-1])
	return dir, names[len(names)-1], err
}

// OpenFile implements FS.
func (m *Memory) OpenFile(path string, flag int) (file File, err error) {
	kind := OpOpen
	if flag&os.O_CREATE != 0 {
		kind = OpCreate
	}
	err = m.do(kind, path, func() error {
		f, err := m.open(path, flag)
		if err == nil {
			file = f
			m.openFiles++
		}
		return err
	})
	return file, err
}

func (m *Memory) open(path string, flag int) (*memoryFile, error) {
	dir, name, err := m.findParent(path)
	if err != nil {
		return nil, err
	}
	n := dir.entries[name]
	switch {
	case n == nil && flag&os.O_CREATE == 0:
		return nil, fs.ErrNotExist
	case n == nil && m.usedBytes >= m.capacityBytes:
		return nil, syscall.ENOSPC
	case n == nil:
		n = new(node)
		dir.link(name, n, new(event))
	case flag&os.O_EXCL != 0:
		return nil, fs.ErrExist
	case n.isDir():
		return nil, syscall.EISDIR
	case flag&os.O_TRUNC != 0:
		m.change(n, change{truncate: true})
	}
	return &memoryFile{m: m, node: n, path: path, writable: flag&(os.O_RDWR|os.O_WRONLY) != 0, direct: flag&Direct != 0}, nil
}

// MkdirAll implements FS.
func (m *Memory) MkdirAll(path string) error {
	return m.do(OpMkdir, path, func() error {
		dir := m.root
		for _, name := range split(path) {
			if dir.entries[name] == nil && m.usedBytes >= m.capacityBytes {
				return syscall.ENOSPC
			} else if dir.entries[name] == nil {
				dir.link(name, newDir(), new(event))
			}
			if dir = dir.entries[name]; !dir.isDir() {
				return syscall.ENOTDIR
			}
		}
		return nil
	})
}

// Remove implements FS.
func (m *Memory) Remove(path string) error {
	return m.do(OpRemove, path, func() error {
		dir, name, err := m.findParent(path)
		switch {
		case err != nil:
			return err
		case dir.entries[name] == nil:
			return fs.ErrNotExist
		case len(dir.entries[name].entries) > 0:
			return syscall.ENOTEMPTY
		}
		m.unlink(dir, name, new(event))
		return nil
	})
}

// RemoveAll implements FS. A power cut may keep any of its removals.
func (m *Memory) RemoveAll(path string) error {
	return m.do(OpRemove, path, func() error {
		dir, name, err := m.findParent(path)
		if err == nil && dir.entries[name] != nil {
			m.unlink(dir, name, new(event))
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func (m *Memory) unlink(dir *node, name string, e *event) {
	n := dir.entries[name]
	for _, child := range slices.Sorted(maps.Keys(n.entries)) {
		m.unlink(n, child, new(event))
	}
	m.usedBytes -= n.footprint()
	n.unlinked = true
	dir.link(name, nil, e)
}

// Rename implements FS.
func (m *Memory) Rename(from, to string) error {
	return m.do(OpRename, from, func() error {
		fromDir, fromName, fromErr := m.findParent(from)
		toDir, toName, toErr := m.findParent(to)
		if err := errors.Join(fromErr, toErr); err != nil {
			return err
		}
		moved, replaced, e := fromDir.entries[fromName], toDir.entries[toName], new(event)
		switch {
		case moved == nil:
			return fs.ErrNotExist
		case moved == replaced:
			return nil
		case replaced == nil:
		case replaced.isDir() || moved.isDir():
			return fs.ErrExist
		default:
			m.unlink(toDir, toName, e)
		}
		fromDir.link(fromName, nil, e)
		toDir.link(toName, moved, e)
		return nil
	})
}

// List implements FS.
func (m *Memory) List(path string) (entries []Entry, err error) {
	err = m.do(OpList, path, func() error {
		dir, err := m.findDir(split(path))
		if err != nil {
			return err
		}
		for _, name := range slices.Sorted(maps.Keys(dir.entries)) {
			n := dir.entries[name]
			entries = append(entries, Entry{Name: name, Size: int64(len(n.data)), Dir: n.isDir()})
		}
		return nil
	})
	return entries, err
}

// SyncDir implements FS.
func (m *Memory) SyncDir(path string) error {
	return m.do(OpSyncDir, path, func() error {
		dir, err := m.findDir(split(path))
		if err == nil {
			dir.syncEntries()
		}
		return err
	})
}

// Lock implements FS.
func (m *Memory) Lock(path string) (held io.Closer, err error) {
	err = m.do(OpLock, path, func() error {
		f, err := m.open(path, os.O_RDWR|os.O_CREATE)
		if err != nil {
			return err
		} else if f.node.lockedBy != nil {
			return ErrLocked
		}
		f.node.lockedBy, held = f, f
		m.openFiles++
		return nil
	})
	return held, err
}

// Space implements FS.
func (m *Memory) Space(string) (total, usable int64, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.capacityBytes, max(m.capacityBytes-m.usedBytes, 0), nil
}
