// Package aside owns the directory that keeps what recovery, healing and repairs take out of the
// logs. Each entry is a directory, named by a rising number and by the log or file that it came from.
//
// Of Pawl's packages it may import vfs and iolock.
package aside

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

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The oldest entries are deleted while the directory is past either limit. Pinned entries, and the
// entry that is being added, do not count.
const (
	maxBytes   = 1 << 30
	maxEntries = 10_000
)

// PinName is an empty file in each pinned entry. A Move that fails or is interrupted may leave the
// file in the log's own directory, and the log's recovery then deletes it.
const PinName = "refilling"

// A Dir is the directory. It is safe for concurrent use.
type Dir struct {
	fs   vfs.FS
	path string

	lock    iolock.Mutex // guards the rest
	loaded  bool
	entries []*entry // oldest first
}

type entry struct {
	number int64
	origin string
	bytes  int64
	adding bool
	pinned bool // it is a whole log, which is needed until its replica is refilled
}

// New returns the Dir at path. It does no I/O.
func New(fsys vfs.FS, path string) *Dir { return &Dir{fs: fsys, path: path, lock: iolock.New()} }

// shorten leaves room in a file name for the number.
func shorten(origin string) string { return origin[:min(len(origin), 230)] }

func (d *Dir) pathOf(e *entry) string {
	return filepath.Join(d.path, fmt.Sprintf("%08d-%s", e.number, e.origin))
}

func (d *Dir) load() error {
	if d.loaded {
		return nil
	}
	found, err := d.fs.List(d.path)
	if vfs.Ignore(err, fs.ErrNotExist) != nil {
		return err
	}
	for _, f := range found {
		digits, origin, _ := strings.Cut(f.Name, "-")
		if number, err := strconv.ParseInt(digits, 10, 64); err == nil {
			e := &entry{number: number, origin: origin}
			d.measure(e)
			d.entries = append(d.entries, e)
		}
	}
	d.loaded = true
	return nil
}

func (d *Dir) measure(e *entry) {
	files, _ := d.fs.List(d.pathOf(e)) // an entry that cannot be listed counts as empty
	for _, f := range files {
		e.bytes, e.pinned = e.bytes+f.Size, e.pinned || f.Name == PinName
	}
}

// add has fill make a new entry at the path that it is given, and makes that durable.
func (d *Dir) add(origin string, pinned bool, fill func(path string) error) (path string, err error) {
	e, err := d.reserve(origin)
	if err != nil {
		return "", err
	}
	path = d.pathOf(e)
	if err = fill(path); err == nil {
		err = errors.Join(d.fs.SyncDir(path), d.fs.SyncDir(d.path), d.fs.SyncDir(filepath.Dir(d.path)))
	}
	d.lock.Lock()
	defer d.lock.Unlock()
	e.pinned = pinned
	d.measure(e)
	d.prune() // while the new entry is still spared
	e.adding = false
	return path, err
}

func (d *Dir) reserve(origin string) (*entry, error) {
	d.lock.Lock()
	defer d.lock.Unlock()
	// The directory must be durable before a log is moved into it, or a power cut could lose the log.
	if err := errors.Join(d.load(), vfs.MakeDir(d.fs, d.path)); err != nil {
		return nil, err
	}
	e := &entry{number: 1, origin: shorten(origin), adding: true}
	if n := len(d.entries); n > 0 {
		e.number = d.entries[n-1].number + 1
	}
	d.entries = append(d.entries, e)
	return e, nil
}

func (d *Dir) prune() {
	var bytes, count int64
	for i, e := range slices.Backward(d.entries) {
		switch {
		case e.adding || e.pinned:
		case bytes+e.bytes <= maxBytes && count < maxEntries:
			bytes, count = bytes+e.bytes, count+1
		case d.fs.RemoveAll(d.pathOf(e)) == nil:
			d.entries = slices.Delete(d.entries, i, i+1)
		}
	}
}

// Paths returns the entries that came from one log, newest first.
func (d *Dir) Paths(log string) (paths []string) {
	d.lock.Lock()
	defer d.lock.Unlock()
	_ = d.load() // if it fails there are none to offer
	for _, e := range slices.Backward(d.entries) {
		if e.origin == shorten(log) {
			paths = append(paths, d.pathOf(e))
		}
	}
	return paths
}

// Move makes a log's directory an entry, which is pinned until Unpin. It calls moved once the
// directory has left its old place, even if a later step fails.
func (d *Dir) Move(logDir string, moved func()) (path string, err error) {
	return d.add(filepath.Base(logDir), true, func(path string) error {
		// The pin comes first, so that no crash leaves the entry without it. If a full or failing disk
		// refuses the file, the refill must still go ahead, and the pin lasts only until a restart.
		if pin, err := d.fs.OpenFile(filepath.Join(logDir, PinName), os.O_RDWR|os.O_CREATE); err == nil {
			_ = errors.Join(pin.Sync(), pin.Close(), d.fs.SyncDir(logDir))
		}
		err := d.fs.Rename(logDir, path)
		if err == nil {
			moved()
		}
		return err
	})
}

// Pinned returns the logs that have pinned entries.
func (d *Dir) Pinned() (logs []string) {
	d.lock.Lock()
	defer d.lock.Unlock()
	_ = d.load() // if it fails, nothing is pruned either
	for _, e := range d.entries {
		if e.pinned {
			logs = append(logs, e.origin)
		}
	}
	return logs
}

// Unpin lets a log's entries count towards the limits.
func (d *Dir) Unpin(log string) {
	d.lock.Lock()
	defer d.lock.Unlock()
	for _, e := range d.entries {
		if e.pinned && e.origin == shorten(log) {
			e.pinned = false
			// If the pin outlasts this, the next start finds it and unpins the entry again.
			_ = errors.Join(d.fs.Remove(filepath.Join(d.pathOf(e), PinName)), d.fs.SyncDir(d.pathOf(e)))
		}
	}
	d.prune()
}

// A Piece is bytes [From, To) of a file, and the name for their copy.
type Piece struct {
	Path, Name string
	From, To   int64
}

// Keep copies pieces of files to a new entry, and returns for a log message where they are. It
// returns no error, because a node must start even if its disk is full.
func (d *Dir) Keep(origin string, pieces ...Piece) (where string) {
	path, err := d.add(origin, false, func(dir string) error {
		err := d.fs.MkdirAll(dir)
		for _, p := range pieces {
			if err == nil {
				err = d.copy(p, filepath.Join(dir, p.Name))
			}
		}
		if err != nil {
			_ = d.fs.RemoveAll(dir) // only to give the space back
		}
		return err
	})
	if err != nil {
		return "nowhere: " + err.Error()
	}
	return path
}

func (d *Dir) copy(p Piece, path string) (err error) {
	from, err := d.fs.OpenFile(p.Path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	to, err := d.fs.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	if _, err = io.Copy(io.NewOffsetWriter(to, 0), io.NewSectionReader(from, p.From, p.To-p.From)); err == nil {
		err = to.Sync()
	}
	return errors.Join(err, to.Close())
}

// MakeRepairDir creates a directory for the files that a repair replaces. It is never pruned.
func (d *Dir) MakeRepairDir(log string) (path string, err error) {
	for n := 1; err == nil; n++ {
		path = filepath.Join(d.path, fmt.Sprintf("repair-%d-%s", n, shorten(log)))
		_, err = d.fs.List(path)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	return path, vfs.MakeDir(d.fs, path)
}
