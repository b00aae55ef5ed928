package commitlog

import (
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// repairingName is an empty file that stands while recovery or a truncation changes
// a log. If the process is killed, it tells the next recovery that those changes may
// be visible and yet not durable.
const repairingName = "repairing"

// unwanted returns the files that the recovered log has no use for.
func (r *recovery) unwanted() (names []string) {
	wanted := map[string]bool{filepath.Base(r.startPath(r.start)): true}
	for _, s := range r.segments {
		for _, f := range s.files() {
			// An index may describe bytes that a repair by hand or a truncation has cut.
			// Writing over it would not do, since new entries are not fsynced.
			wanted[filepath.Base(f.path)] = !r.rebuilding && s.size > 0 || f != &s.index.file
		}
	}
	for name := range r.sizes {
		if !wanted[name] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// repair makes the directory match the recovered state, durably.
func (r *recovery) repair(unwanted []string) error {
	fsys, repairing := r.store.fs, filepath.Join(r.dir, repairingName)
	// A log must open on a full disk, or nothing could be deleted from it.
	if err := r.touch(repairing); err != nil && !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	r.keepCutAside(unwanted)
	// The names that make files unwanted must be durable before those files go.
	if len(unwanted) > 0 {
		if err := fsys.SyncDir(r.dir); err != nil {
			return err
		}
	}
	for _, s := range r.segments {
		if _, exists := r.sizes[filepath.Base(s.data.path)]; r.replayed[s] || exists && s == r.active() {
			if err := r.keep(s); err != nil {
				return err
			}
		}
	}
	for _, name := range unwanted {
		if name != repairingName {
			if err := fsys.Remove(filepath.Join(r.dir, name)); err != nil {
				return err
			}
		}
	}
	if err := fsys.SyncDir(r.dir); err != nil {
		return err
	}
	if err := fsys.Remove(repairing); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// keepCutAside copies what lies past the recovered end, and says that it is cut. The copies
// are named as segments are, so that Salvage and `pawl log dump` can read them.
func (r *recovery) keepCutAside(unwanted []string) {
	var cut []piece
	for _, s := range r.segments {
		if size := r.sizeOf(&s.data); r.replayed[s] && size > s.size {
			cut = append(cut, piece{s.data.path, s.size, size, extent{base: s.next}.stem() + dataSuffix})
		}
	}
	for _, e := range r.found {
		if name := e.stem() + dataSuffix; e.base > r.end.Offset && slices.Contains(unwanted, name) {
			cut = append(cut, piece{filepath.Join(r.dir, name), 0, r.sizes[name], name})
		}
	}
	if len(cut) == 0 {
		return
	}
	cause := errors.New("unsynced segments follow a gap")
	if r.stopped != nil {
		cause = r.stopped.damage
	}
	r.store.options.Logger.Warn("cutting a torn tail, which no fsync is known to have covered",
		"log", r.name, "offset", r.end.Offset, "kept_in", r.store.aside.keepIfPossible(r.name, cut...), "cause", cause)
}

// keep cuts a segment to its recovered size and makes it durable. It writes the
// tail again first: after a failed fsync and a restart, the kernel may still serve
// bytes that it no longer means to put on the disk.
func (r *recovery) keep(s *segment) error {
	if !r.rebuilding {
		_, err := vfs.Send(io.NewOffsetWriter(&s.data, s.syncedSize), &s.data, s.syncedSize, s.size-s.syncedSize)
		if err != nil && !errors.Is(err, syscall.ENOSPC) { // a full copy-on-write disk must still open
			return err
		}
	}
	if r.sizeOf(&s.data) > s.size && r.sizeOf(&s.index.file) > 0 {
		if err := s.index.trimFile(); err != nil {
			return err
		}
	}
	if err := s.data.truncate(s.size); err != nil {
		return err
	}
	s.syncedSize, s.linked = s.size, true
	return s.data.sync()
}
