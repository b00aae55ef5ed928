package commitlog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The oldest entries of the aside directory are deleted while it is past either limit.
// The entry that is being added, and those of logs that are being refilled, do not count.
const (
	maxAsideBytes   = 1 << 30
	maxAsideEntries = 10_000
	// maxAsideNameBytes leaves room in a file name for the number.
	maxAsideNameBytes = 230
)

// asideDir keeps what recovery, healing and repairs take out of the logs. Each entry is a
// directory, named by a rising number and by the log or file that it came from.
type asideDir struct {
	fs   vfs.FS
	path string

	using   gate // guards the rest
	loaded  bool
	entries []asideEntry // oldest first
}

type asideEntry struct {
	number int64
	of     string
	bytes  int64
	inUse  bool // it is a whole log, which is being refilled
}

func asideName(of string) string { return of[:min(len(of), maxAsideNameBytes)] }

func (a *asideDir) pathOf(e asideEntry) string {
	return filepath.Join(a.path, fmt.Sprintf("%08d-%s", e.number, e.of))
}

func (a *asideDir) load() error {
	if a.loaded {
		return nil
	}
	found, err := a.fs.List(a.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, f := range found {
		digits, of, _ := strings.Cut(f.Name, "-")
		if number, err := strconv.ParseInt(digits, 10, 64); err == nil {
			e := asideEntry{number: number, of: of}
			e.bytes = a.sizeOf(e)
			a.entries = append(a.entries, e)
		}
	}
	a.loaded = true
	return nil
}

func (a *asideDir) sizeOf(e asideEntry) (bytes int64) {
	files, _ := a.fs.List(a.pathOf(e)) // what cannot be listed is deleted in its turn all the same
	for _, f := range files {
		bytes += f.Size
	}
	return bytes
}

// add has fill make a new entry at the path that it is given, and makes that durable.
func (a *asideDir) add(of string, inUse bool, fill func(path string) error) (path string, err error) {
	e, err := a.reserve(of)
	if err != nil {
		return "", err
	}
	path = a.pathOf(e)
	if err = fill(path); err == nil {
		err = errors.Join(a.fs.SyncDir(path), a.fs.SyncDir(a.path), a.fs.SyncDir(filepath.Dir(a.path)))
	}
	e.bytes, e.inUse = a.sizeOf(e), inUse
	a.using.enter()
	defer a.using.leave()
	a.prune() // while the new entry is still spared
	a.entries[slices.IndexFunc(a.entries, func(other asideEntry) bool { return other.number == e.number })] = e
	return path, err
}

func (a *asideDir) reserve(of string) (asideEntry, error) {
	a.using.enter()
	defer a.using.leave()
	if err := errors.Join(a.load(), a.fs.MkdirAll(a.path)); err != nil {
		return asideEntry{}, err
	}
	e := asideEntry{number: 1, of: asideName(of), inUse: true}
	if n := len(a.entries); n > 0 {
		e.number = a.entries[n-1].number + 1
	}
	a.entries = append(a.entries, e)
	return e, nil
}

// prune is called with using held.
func (a *asideDir) prune() {
	var bytes, count int64
	for i := len(a.entries) - 1; i >= 0; i-- {
		e := a.entries[i]
		if e.inUse {
			continue
		}
		if bytes+e.bytes <= maxAsideBytes && count < maxAsideEntries {
			bytes, count = bytes+e.bytes, count+1
		} else if a.fs.RemoveAll(a.pathOf(e)) == nil {
			a.entries = slices.Delete(a.entries, i, i+1)
		}
	}
}

// pathsOf returns the entries that came from one log, newest first.
func (a *asideDir) pathsOf(log string) (paths []string) {
	a.using.enter()
	defer a.using.leave()
	_ = a.load() // then there are none to offer
	for _, e := range slices.Backward(a.entries) {
		if e.of == asideName(log) {
			paths = append(paths, a.pathOf(e))
		}
	}
	return paths
}

// A piece is some bytes of a file, to be kept aside.
type piece struct {
	path     string
	from, to int64
	name     string // of the copy
}

// keep copies pieces of files to a new entry.
func (a *asideDir) keep(of string, pieces ...piece) (path string, err error) {
	return a.add(of, false, func(dir string) error {
		err := a.fs.MkdirAll(dir)
		for _, p := range pieces {
			if err == nil {
				err = a.copy(p, filepath.Join(dir, p.name))
			}
		}
		if err != nil {
			_ = a.fs.RemoveAll(dir) // only to give the space back
		}
		return err
	})
}

func (a *asideDir) copy(p piece, path string) (err error) {
	from, err := a.fs.OpenFile(p.path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	to, err := a.fs.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	if _, err = io.Copy(io.NewOffsetWriter(to, 0), io.NewSectionReader(from, p.from, p.to-p.from)); err == nil {
		err = to.Sync()
	}
	return errors.Join(err, to.Close())
}

// keepIfPossible is for a start, which must go on even if the disk is full. It returns
// what to log.
func (a *asideDir) keepIfPossible(of string, pieces ...piece) string {
	path, err := a.keep(of, pieces...)
	if err != nil {
		return "nowhere: " + err.Error()
	}
	return path
}

// SetAside closes a log if it is open, and removes it as Remove does, but keeps its files.
// Salvage still reads them, and they are spared until Refilled. It returns where they are.
func (s *Store) SetAside(name string) (path string, err error) {
	err = s.removeAfter(name, func(claimed *slot) error {
		if !claimed.hasDir {
			return nil
		}
		path, err = s.aside.add(name, true, func(path string) error {
			err := s.fs.Rename(filepath.Join(s.dir, name), path)
			if err == nil {
				claimed.log, claimed.hasDir, claimed.recorded = nil, false, true
			}
			return err
		})
		return err
	})
	return path, s.storageError(fmt.Sprintf("setting log %q aside", name), err)
}

// Refilled says that a log which was set aside is whole again, so that its old files
// count towards the limits.
func (s *Store) Refilled(name string) {
	a := &s.aside
	a.using.enter()
	defer a.using.leave()
	for i, e := range a.entries {
		if e.of == asideName(name) && e.bytes > 0 {
			a.entries[i].inUse = false
		}
	}
	a.prune()
}
