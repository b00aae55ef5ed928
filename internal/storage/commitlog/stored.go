package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
)

// A storedLog is a log's files as they are, with no recovery, beside what its checkpoint
// record and its sync mark say that they should be.
type storedLog struct {
	recovery
	recorded map[string]*segment // by stem
	// unusable is why its checkpoint record says nothing, if it has one.
	unusable error
	// hasTail is false if it is to be rebuilt, or nothing is known of it.
	hasTail bool
}

// inspect changes nothing. The caller closes the result.
func (s *Store) inspect(name string, recorded []byte) (*storedLog, error) {
	l := &Log{store: s, name: name, dir: filepath.Join(s.dir, name)}
	// As in a rebuild, it lists the compacted segments too.
	stored := &storedLog{recovery: recovery{Log: l, rebuilding: true, mark: s.marks.get(name)}, recorded: map[string]*segment{}}
	if len(recorded) > len(lostState) {
		if err := l.decode(recorded); err != nil {
			l.state, stored.unusable = state{}, fmt.Errorf("%s: %w", l.dir, err)
		}
	}
	// A log that is marked and not yet recorded is all tail.
	stored.hasTail = len(l.segments) > 0 || len(recorded) == 0 && stored.mark.end > 0
	if l.resetting { // the next start deletes whatever files are left
		l.segments = nil
		return stored, nil
	}
	for _, each := range l.segments {
		l.attach(each)
		each.index.file.create, each.aborted.file.create = false, false
		stored.recorded[each.stem()] = each
	}
	if err := stored.list(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l.start = max(l.start, stored.marked)
	return stored, nil
}

// durableEnd is the offset up to which the log is known to have been durable.
func (l *storedLog) durableEnd() int64 { return max(l.end.Offset, l.mark.end, l.start) }

// survey steps through a whole view. A checkpoint follows every gap that was synced, so the
// tail has none, as far as there is a checkpoint to say where that starts.
func (l *storedLog) survey(v *view) *surveyor {
	s := v.survey(place{v.base, 0}, v.size)
	if v.generation == 0 && l.hasTail {
		s.noGapsFrom = l.end.Offset
	}
	return s
}

// PadMissing gives zeros to the segments of a closed log that are missing or too short, so
// that it opens, with damage in their place that Heal can replace. It reports whether there
// were any. It is for a replica that no other can refill.
func (s *Store) PadMissing(name string) (padded bool, err error) {
	claimed, err := s.claim(name)
	if err != nil {
		return false, s.storageError("padding a log", err)
	}
	defer s.unclaim(name, claimed)
	if claimed.log != nil {
		return false, nil
	}
	l, err := s.inspect(name, claimed.state)
	if err != nil {
		return false, s.storageError("padding a log", err)
	}
	for _, short := range l.shortSegments() {
		short.data.create, padded = true, true
		err = errors.Join(err, l.makeDir(), short.data.truncate(short.size), short.data.sync())
		short.close()
	}
	if padded && err == nil {
		claimed.hasDir, err = true, errors.Join(l.syncDir(l.dir), l.syncDir(s.dir))
	}
	return padded && err == nil, l.storageError("padding", err)
}

// viewOf returns a view of the first of some segments that the directory has. The caller
// closes its segment.
func (l *storedLog) viewOf(segments []extent) view {
	s := l.recorded[segments[0].stem()]
	if s == nil {
		s = l.newSegment(segments[0])
		s.data.create = false
	}
	v := view{segment: s, extent: s.extent, size: l.sizeOf(&s.data), index: s.index.view(), aborted: s.aborted.view()}
	if s.generation == 0 && (s.size == 0 || v.size != s.size) {
		v.next = never
		if len(segments) > 1 {
			v.next = segments[1].base
		}
	}
	if s.size == 0 {
		v.index = tableView{} // nothing says how many of its rows are right
	}
	return v
}
