// Package vfs is Pawl's only way to the file system: the real disk, or a file system in
// memory that can simulate power cuts and faults. It imports the standard library and x/sys only.
//
// Callers may assume no more than POSIX promises. A write is durable after its
// file's Sync, and a creation, removal or rename after its directory's SyncDir.
// Until then any part of it may be lost, in any order, except that a rename is
// atomic.
package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// ErrLocked is matched by the error of a Lock that someone else holds.
var ErrLocked = errors.New("locked by another process")

// FS is a file system. Its errors name the path, and match fs.ErrNotExist and
// fs.ErrExist as package os's do.
type FS interface {
	// OpenFile takes os.O_RDONLY, O_RDWR, O_CREATE, O_EXCL, O_TRUNC and Direct.
	OpenFile(path string, flag int) (File, error)
	MkdirAll(path string) error
	Remove(path string) error
	RemoveAll(path string) error
	Rename(from, to string) error
	// List returns a directory's entries, sorted by name.
	List(dir string) ([]Entry, error)
	// SyncDir makes a directory's entries durable.
	SyncDir(dir string) error
	// Lock creates the file if need be and locks it, without waiting, until the
	// result is closed or the process ends.
	Lock(path string) (io.Closer, error)
	// Space returns the size of dir's volume and what is left of it, in bytes.
	Space(dir string) (total, usable int64, err error)
}

// File is an open file. It has no position, so it is safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync makes the contents and size durable, but not the directory entry.
	// After a failure the unsynced writes may be lost even if a retry succeeds.
	Sync() error
	// Allocate sets space aside for n bytes at offset, so that writing them cannot fill the disk. It
	// does not change the size, and fails with errors.ErrUnsupported on a file system that has no such
	// call. A Truncate or a power cut may give the space back.
	Allocate(offset, n int64) error
	Truncate(size int64) error
	Size() (int64, error)
}

// Entry is one name in a directory. For a symbolic link it describes the target.
type Entry struct {
	Name string
	Size int64 // 0 for a directory
	Dir  bool
	// Dangling says that it is a link whose target cannot be reached.
	Dangling bool
}

// ReadFile returns a file's contents.
func ReadFile(fsys FS, path string) (data []byte, err error) {
	f, err := fsys.OpenFile(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data = make([]byte, size)
	if n, err := f.ReadAt(data, 0); n < len(data) {
		return nil, fmt.Errorf("reading %s: %w", path, err)
	}
	return data, nil
}

// ReplaceFile sets a file's contents, atomically and durably. A crash may leave
// path+".tmp" behind, which the next call overwrites.
func ReplaceFile(fsys FS, path string, data []byte) error {
	temporary := path + ".tmp"
	f, err := fsys.OpenFile(temporary, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	if _, err = f.WriteAt(data, 0); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = fsys.Rename(temporary, path)
	}
	if err != nil {
		_ = fsys.Remove(temporary) // only to give the space back
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}

// MakeDir creates a directory and its missing parents, durably.
func MakeDir(fsys FS, path string) error {
	if err := fsys.MkdirAll(path); err != nil {
		return err
	}
	// Every ancestor is synced, since a process that was killed may have made any
	// of them. An ancestor that Pawl cannot read or sync at all was not made by Pawl.
	for dir := filepath.Clean(path); dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		if err := fsys.SyncDir(dir); errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// Ignore returns nil if err matches harmless, such as fs.ErrNotExist, and otherwise err.
func Ignore(err, harmless error) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}
