package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
)

func (s *Store) removedDir() string { return filepath.Join(s.dir, removedName) }

// Remove closes a log if it is open, and deletes it, durably. A crash leaves all
// of the log or none. Calls on the log and its spans then fail with
// KAFKA_STORAGE_ERROR. Removing a log that does not exist does nothing.
func (s *Store) Remove(name string) error {
	return s.storageError(fmt.Sprintf("removing log %q", name), s.removeAfter(name, func(*slot) error { return nil }))
}

// removeAfter moves the log into the removed directory, where its name voids its
// record in the journal. So it needs no free space. It first calls closed, once the
// log's files are.
func (s *Store) removeAfter(name string, closed func(*slot) error) error {
	claimed, err := s.claim(name)
	if err != nil {
		return err
	}
	defer s.unclaim(name, claimed)
	if l := claimed.log; l != nil {
		l.stop()
		l.close()
		claimed.hasDir = l.hasDir
	}
	if err := closed(claimed); err != nil {
		return err
	}
	grave := filepath.Join(s.removedDir(), name)
	switch {
	case claimed.hasDir:
		err = s.fs.Rename(filepath.Join(s.dir, name), grave)
	case claimed.recorded || s.marks.get(name).end > 0:
		err = s.fs.MkdirAll(grave)
	default:
		claimed.log = nil
		return nil
	}
	if err != nil {
		return err // the closed log keeps its slot, for another Remove
	}
	claimed.log, claimed.hasDir, claimed.recorded = nil, false, false
	claimed.state, claimed.unrestored, claimed.lostCopies = nil, nil, nil
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.removed[name] = true
	}()
	if err := s.syncRemovals(); err != nil {
		return err
	}
	return s.emptyGrave(name)
}

// emptyGrave gives back the space of a log whose removal is durable. Its name
// stays until purge, which may have to wait for that very space.
func (s *Store) emptyGrave(name string) error {
	grave := filepath.Join(s.removedDir(), name)
	entries, err := s.fs.List(grave)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // it was a relative link, which leads nowhere from here
	}
	for _, e := range entries {
		err = errors.Join(err, s.fs.RemoveAll(filepath.Join(grave, e.Name)))
	}
	return err
}

func (s *Store) syncRemovals() error {
	if err := s.fs.SyncDir(s.removedDir()); err != nil {
		return err
	}
	return s.fs.SyncDir(s.dir)
}

// purge drops the records of removed logs from the redo file and the journal, and
// only then their names.
func (s *Store) purge() error {
	s.purging.enter()
	defer s.purging.leave()
	s.mu.Lock()
	names := slices.Sorted(maps.Keys(s.removed))
	s.mu.Unlock()
	if len(names) == 0 {
		return nil
	}
	if err := s.syncRemovals(); err != nil { // in case Remove could not
		return err
	}
	if slices.ContainsFunc(names, s.redo.holds) {
		if err := s.redo.retire(names...); err != nil {
			return err
		}
	}
	if err := s.marks.erase(names...); err != nil {
		return err
	}
	if err := s.journal.forget(names); err != nil {
		return err
	}
	for _, name := range names {
		if err := s.fs.RemoveAll(filepath.Join(s.removedDir(), name)); err != nil {
			return err
		}
	}
	if err := s.fs.SyncDir(s.removedDir()); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		delete(s.removed, name)
	}
	return nil
}
