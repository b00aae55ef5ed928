package commitlog

import (
	"cmp"
	"maps"
)

// This file empties the redo log. A record can go once its log has fsynced its own segments.

// drain drops the records that were added before the call. A log that hangs or cannot sync keeps its
// records, unless they are named as unneeded. The caller holds no lock of any log.
func (w *redoLog) drain(unneeded ...string) error {
	w.drainLock.Lock()
	defer w.drainLock.Unlock()
	// An earlier drain may have left records in the file that is about to take the rounds.
	err := w.drainOther(unneeded)
	if last, swapped := w.swapFiles(); swapped {
		w.commit(last)
		err = cmp.Or(w.drainOther(unneeded), err)
	}
	return err
}

// swapFiles has the other file take the rounds, unless the current one is empty. It returns the last
// round before the swap.
func (w *redoLog) swapFiles() (last *round, swapped bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.current.members) == 0 {
		return nil, false
	}
	w.current, w.other = w.other, w.current
	return w.last, true
}

// drainOther has the members of the file that takes no rounds sync their segments, and drops their records.
func (w *redoLog) drainOther(unneeded []string) error {
	w.mu.Lock()
	file, members, failed := w.other, w.other.members, w.other.failed
	w.mu.Unlock()
	open, kept := openMembers(members), maps.Clone(members)
	for i, err := range w.jobs.run(open, func(i int) error { return open[i].flushAll() }, func(int) {}) {
		if err == nil {
			delete(kept, open[i].state.name)
		} else {
			open[i].distrustRedo() // so that its next sync meets the fault too, and reports it
		}
	}
	for _, name := range unneeded {
		delete(kept, name)
	}
	if len(kept) == len(members) && !failed {
		return nil // a copy of the file would only take time and space
	}
	return w.keepOnly(file, kept)
}

// keepOnly durably drops the records of all other logs from a file that takes no rounds.
func (w *redoLog) keepOnly(file *redoFile, kept map[string]*durability) error {
	var keep func(string) bool
	if len(kept) > 0 {
		keep = func(name string) bool { _, ok := kept[name]; return ok }
	}
	size, err := file.KeepOnly(keep)
	w.mu.Lock()
	defer w.mu.Unlock()
	file.failed = err != nil
	if err == nil {
		file.members, file.bytes = kept, size
	}
	return err
}

// drainFullFile is the drain that an append starts.
func (w *redoLog) drainFullFile() {
	if err := w.drain(); err != nil {
		w.store.options.Logger.Warn("draining the redo log failed, and the next checkpoint tries again", "error", err)
		return // drainDue stays set, or each append would try again
	}
	w.drainDue.Store(false)
}

// drainAndIdle is drain for a checkpoint, after which there may be no append for a long time.
func (w *redoLog) drainAndIdle() error {
	err := w.drain()
	w.drainDue.Store(false)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.spare = nil
	return err
}
