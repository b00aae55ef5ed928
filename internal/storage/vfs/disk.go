package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Disk is the operating system's file system. What it creates is closed to
// other users.
var Disk FS = disk{}

const (
	fileMode = 0o640
	dirMode  = 0o750
)

type disk struct{}

func (disk) OpenFile(path string, flag int) (File, error) {
	if flag&Direct != 0 {
		return openDirect(path, flag&^Direct)
	}
	f, err := os.OpenFile(path, flag, fileMode)
	if err != nil {
		return nil, err
	}
	adviseSequential(f)
	return &diskFile{f}, nil
}

func (disk) MkdirAll(path string) error   { return os.MkdirAll(path, dirMode) }
func (disk) Remove(path string) error     { return os.Remove(path) }
func (disk) RemoveAll(path string) error  { return os.RemoveAll(path) }
func (disk) Rename(from, to string) error { return os.Rename(from, to) }

func (disk) List(dir string) ([]Entry, error) {
	found, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, 0, len(found))
	for _, e := range found {
		entry := Entry{Name: e.Name(), Dir: e.IsDir()}
		if e.Type()&fs.ModeSymlink != 0 {
			entry = followLink(dir, e.Name())
		} else if !entry.Dir {
			info, err := e.Info()
			if errors.Is(err, fs.ErrNotExist) {
				continue
			} else if err != nil {
				return nil, err
			}
			entry.Size = info.Size()
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

func followLink(dir, name string) Entry {
	target, err := os.Stat(filepath.Join(dir, name))
	switch {
	case err != nil:
		return Entry{Name: name, Dangling: true}
	case target.IsDir():
		return Entry{Name: name, Dir: true}
	}
	return Entry{Name: name, Size: target.Size()}
}

func (disk) Lock(path string) (io.Closer, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, fileMode)
	if err != nil {
		return nil, err
	}
	if err := lock(f); err != nil {
		return nil, errors.Join(pathError("lock", path, err), f.Close())
	}
	return f, nil
}

type diskFile struct{ *os.File }

func (f *diskFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
