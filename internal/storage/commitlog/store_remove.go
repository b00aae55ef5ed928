package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func (s *services) removedDir() string { return s.pathOf(removedName) }

// Remove closes a log if it is open, and deletes it, durably. A crash leaves all of the log or none.
// Calls on the log and its spans then fail with KAFKA_STORAGE_ERROR. Removing a log that does not
// exist does nothing.
func (s *Store) Remove(name string) error {
	return s.storageError(fmt.Sprintf("removing log %q", name), s.withSlot(name, func(owned *slot) error {
		owned.closeForRemoval()
		return s.remove(name, owned)
	}))
}

// SetAside is Remove, but keeps the log's files and returns where they are. Salvage still reads them,
// and they are not pruned before Refilled, even after a restart.
func (s *Store) SetAside(name string) (path string, err error) {
	err = s.withSlot(name, func(owned *slot) (err error) {
		if l := owned.log; l != nil {
			l.stop()
			// The redo log will drop the log's records. If they cannot be saved, the rest is still worth keeping.
			_ = l.flushAll()
		}
		owned.closeForRemoval()
		if owned.hasDir {
			path, err = s.aside.Move(s.pathOf(name), func() { owned.log, owned.hasDir, owned.recorded = nil, false, true })
		}
		if err != nil {
			return err
		}
		return s.remove(name, owned)
	})
	return path, s.storageError(fmt.Sprintf("setting log %q aside", name), err)
}

// Refilling returns the logs that were set aside, and for which Refilled has yet to be called.
func (s *Store) Refilling() []string { return s.aside.Pinned() }

// Refilled says that a log which was set aside is whole again, so that its old files may be pruned.
func (s *Store) Refilled(name string) { s.aside.Unpin(name) }

func (owned *slot) closeForRemoval() {
	if l := owned.log; l != nil {
		l.stop()
		l.close()
		owned.hasDir = l.hasDir
	}
}

// remove moves a closed log into the removed directory. Its name there voids its record in the
// checkpoint file, so a removal needs no free space.
func (s *Store) remove(name string, owned *slot) (err error) {
	switch {
	case owned.hasDir:
		err = s.fs.Rename(s.pathOf(name), filepath.Join(s.removedDir(), name))
	case owned.recorded || s.marks.Get(name).End > 0:
		err = s.fs.MkdirAll(filepath.Join(s.removedDir(), name))
	default:
		owned.log = nil
		return nil
	}
	if err != nil {
		return err // the closed log keeps its slot, for another Remove
	}
	owned.log, owned.hasDir, owned.recorded = nil, false, false
	owned.state, owned.unrestored, owned.lostCopies = nil, nil, nil
	if err = s.syncRemovals(); err == nil {
		err = s.deleteRemovedFiles(name)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.removed[name] = true
	return err
}

// deleteRemovedFiles gives back the space of a log whose removal is durable. Its empty directory stays
// until purge, which may need that very space.
func (s *Store) deleteRemovedFiles(name string) error {
	dir := filepath.Join(s.removedDir(), name)
	entries, err := s.fs.List(dir)
	err = vfs.Ignore(err, fs.ErrNotExist) // it was a relative link, which leads nowhere from here
	for _, e := range entries {
		err = errors.Join(err, s.fs.RemoveAll(filepath.Join(dir, e.Name)))
	}
	return err
}

func (s *Store) syncRemovals() error {
	if err := s.fs.SyncDir(s.removedDir()); err != nil {
		return err
	}
	return s.fs.SyncDir(s.dir)
}

// purge drops the removed logs from the redo log, the sync marks and the checkpoint file, and only
// then deletes their names.
func (s *Store) purge() error {
	s.purgeLock.Lock()
	defer s.purgeLock.Unlock()
	s.mu.Lock()
	names := slices.Sorted(maps.Keys(s.removed))
	s.mu.Unlock()
	if len(names) == 0 {
		return nil
	}
	err := s.syncRemovals() // in case Remove could not
	if err == nil && slices.ContainsFunc(names, s.redo.holds) {
		err = s.redo.drain(names...)
	}
	if err == nil {
		err = s.marks.Erase(names...)
	}
	if err == nil {
		err = s.checkpoints.forget(names)
	}
	for i := 0; i < len(names) && err == nil; i++ {
		err = s.fs.RemoveAll(filepath.Join(s.removedDir(), names[i]))
	}
	if err == nil {
		err = s.fs.SyncDir(s.removedDir())
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		delete(s.removed, name)
	}
	return nil
}
