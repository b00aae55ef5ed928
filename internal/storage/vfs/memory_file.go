package vfs

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"syscall"
)

type memoryFile struct {
	m        *Memory
	node     *node
	path     string
	writable bool
	direct   bool
	closed   bool
}

// change applies a write or truncation, and remembers it as unsynced.
func (m *Memory) change(n *node, c change) {
	before := n.footprint()
	n.data = c.apply(n.data)
	n.changes = append(n.changes, c)
	if c.truncate {
		n.allocatedTo = 0
	}
	if !n.unlinked {
		m.usedBytes += n.footprint() - before
	}
}

func (f *memoryFile) check(write bool, offset int64) error {
	switch {
	case f.closed:
		return fs.ErrClosed
	case write && !f.writable:
		return fs.ErrPermission
	case offset < 0:
		return fs.ErrInvalid
	}
	return nil
}

func (f *memoryFile) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.m.do(OpRead, f.path, func() error {
		err := f.check(false, offset)
		if err == nil && offset < int64(len(f.node.data)) {
			n = copy(p, f.node.data[offset:])
		}
		return err
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *memoryFile) WriteAt(p []byte, offset int64) (int, error) {
	if f.direct && (offset%BlockBytes != 0 || len(p)%BlockBytes != 0) {
		panic("a write to the Direct file " + f.path + " is not of whole blocks") // a real disk would only be slower
	}
	err := f.m.fault(OpWrite, f.path)
	if err != nil {
		p = p[:len(p)/2]
	}
	f.m.mu.Lock()
	defer f.m.mu.Unlock()
	if err := f.check(true, offset); err != nil {
		return 0, pathError("write", f.path, err)
	}
	room := f.node.footprint() + max(f.m.capacityBytes-f.m.usedBytes, 0) - offset
	if int64(len(p)) > room {
		p, err = p[:max(room, 0)], syscall.ENOSPC
	}
	if len(p) > 0 {
		f.m.change(f.node, change{offset: int(offset), data: slices.Clone(p)})
	}
	return len(p), pathError("write", f.path, err)
}

func (f *memoryFile) Allocate(offset, n int64) error {
	return f.m.do(OpAllocate, f.path, func() error {
		more := offset + n - f.node.footprint()
		if err := f.check(true, offset); err != nil || more <= 0 || f.node.unlinked {
			return err
		} else if more > f.m.capacityBytes-f.m.usedBytes {
			return syscall.ENOSPC
		}
		f.node.allocatedTo, f.m.usedBytes = offset+n, f.m.usedBytes+more
		return nil
	})
}

func (f *memoryFile) Truncate(size int64) error {
	return f.m.do(OpTruncate, f.path, func() error {
		err := f.check(true, size)
		if err == nil {
			f.m.change(f.node, change{offset: int(size), truncate: true})
		}
		return err
	})
}

func (f *memoryFile) Sync() error {
	err := f.m.fault(OpSync, f.path)
	if errors.Is(err, ErrSkipSync) {
		return nil
	}
	f.m.mu.Lock()
	defer f.m.mu.Unlock()
	if f.closed {
		return pathError("sync", f.path, fs.ErrClosed)
	}
	for _, c := range f.node.changes {
		if err == nil || c.truncate {
			f.node.syncedData = c.apply(f.node.syncedData)
		}
	}
	f.node.changes = nil
	return pathError("sync", f.path, err)
}

func (f *memoryFile) Size() (int64, error) {
	f.m.mu.Lock()
	defer f.m.mu.Unlock()
	return int64(len(f.node.data)), pathError("stat", f.path, f.check(false, 0))
}

// Close frees the file even when it fails, as close(2) does.
func (f *memoryFile) Close() error {
	err := f.m.fault(OpClose, f.path)
	f.m.mu.Lock()
	defer f.m.mu.Unlock()
	if f.closed {
		return pathError("close", f.path, fs.ErrClosed)
	}
	f.closed = true
	f.m.openFiles--
	if f.node.lockedBy == f {
		f.node.lockedBy = nil
	}
	return pathError("close", f.path, err)
}
