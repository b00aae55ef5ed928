package commitlog

import "errors"

// The fields of an index entry, which describes one batch. None ever decreases,
// so the one index serves lookups by offset, by size and by time.
const (
	indexOffset     = iota // the batch's base offset
	indexPosition          // where it starts in the segment
	indexTimeBefore        // the greatest timestamp in the batches before it
)

// seek returns the position of the last indexed batch whose field is below bound,
// or 0. Indexes are never fsynced, so damage is routine: it is repaired on the
// spot, and if that fails the answer is merely an earlier position.
func (l *Log) seek(v *view, field int, bound int64) (int64, error) {
	_, found, err := v.index.search(field, bound)
	if errors.Is(err, errDamaged) {
		if err = l.repairIndex(v); err == nil {
			_, found, err = v.index.search(field, bound)
		}
	}
	if errors.Is(err, errVersion) || errors.Is(err, errClosed) {
		return 0, err
	} else if err != nil {
		l.store.options.Logger.Warn("reading a segment without its index", "log", l.name, "error", err)
	}
	return found[indexPosition], nil
}

// resumeAt makes s what it was just before the batch of an index row was added, but with
// that row already in its index.
func (s *segment) resumeAt(row entry) {
	s.size, s.indexedAt, s.maxTimestamp = row[indexPosition], row[indexPosition], row[indexTimeBefore]
	s.next, s.afterLast = row[indexOffset], row[indexOffset]
}

// repairIndex rebuilds the index's file from its last sound block on, and brings
// v's index up to date.
func (l *Log) repairIndex(v *view) error {
	l.saving.enter()
	defer l.saving.leave()
	s := v.segment
	l.mu.Lock()
	current, interval := s.view(), l.config.IndexIntervalBytes
	l.mu.Unlock()
	defer current.release()

	sound, last := int64(0), entry{indexTimeBefore: unknown}
	err := tableView{&s.index, current.index.written, nil}.each(0, func(e entry) bool {
		sound, last = sound+1, e
		return true
	})
	if errors.Is(err, errDamaged) {
		err = l.rebuildIndex(&current, sound, last, interval)
	}
	if err != nil {
		return err
	}
	// The search has ruled out the pending entries already.
	l.mu.Lock()
	defer l.mu.Unlock()
	v.index = tableView{&s.index, s.index.written, nil}
	return nil
}

// rebuildIndex replaces the file's entries after the first sound ones, of which
// last is the last.
func (l *Log) rebuildIndex(v *view, sound int64, last entry, intervalBytes int64) error {
	l.mu.Lock()
	end, greatestTimestamp := min(v.size, v.segment.syncedSize), v.segment.maxTimestamp
	l.describedTo = max(l.describedTo, v.next)
	l.mu.Unlock()
	if pending := v.index.pending; len(pending) > 0 {
		end = min(end, pending[0][indexPosition])
	}
	from := last[indexPosition]
	rebuilt := segment{extent: extent{next: v.base, generation: v.generation}, afterLast: unknown, maxTimestamp: unknown}
	if sound > 0 {
		rebuilt.resumeAt(last)
	}
	scan := v.scanHeaders(from, end)
	defer scan.close()
	for scan.skipTo = never; scan.next(); {
		if scan.at != rebuilt.size { // past damage, whose timestamps may have been any
			rebuilt.size, rebuilt.maxTimestamp = scan.at, greatestTimestamp
		}
		rebuilt.add(scan.batch, intervalBytes, unknown)
	}
	if scan.err != nil {
		return scan.err
	}
	index := &v.segment.index
	if err := index.write(sound, rebuilt.index.pending); err != nil {
		return err
	}
	l.store.options.Logger.Info("rebuilt an index", "file", index.file.path, "from_byte", from)
	l.mu.Lock()
	defer l.mu.Unlock()
	index.written = sound + int64(len(rebuilt.index.pending))
	l.changed()
	return nil
}
