package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sort"

	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/commitlog/syncmark"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A storedLog is a log's files as they are, with no recovery, beside what its checkpoint record and
// its sync mark say that they should be. Audits, repairs and Salvage work on it.
type storedLog struct {
	logState
	listing
	mark     syncmark.Mark
	recorded map[string]*segment.Segment // by the name of the file
	unusable error                       // why its checkpoint record could not be decoded
	// hasTail is false if the log is to be rebuilt, or nothing is known of it.
	hasTail bool
}

// inspect changes nothing. The caller closes the segments that it uses.
func (s *services) inspect(name string, record []byte) (l *storedLog, err error) {
	l = &storedLog{mark: s.marks.Get(name), recorded: map[string]*segment.Segment{}}
	l.directory = s.directory(name)
	if len(record) > len(lostState) {
		if err := l.decode(record); err != nil {
			l.recordedState, l.unusable = recordedState{}, fmt.Errorf("%s: %w", l.dir, err)
		}
	}
	// A log that has a sync mark but no record yet is all tail.
	l.hasTail = len(l.segments) > 0 || len(record) == 0 && l.mark.End > 0
	if l.resetting { // the next start deletes whatever files are left
		l.segments = nil
		return l, nil
	}
	for _, each := range l.segments {
		each.Attach(s.files, l.dir)
		each.Index.File.Create, each.Aborted.File.Create = false, false
		l.recorded[each.FileName(segment.DataSuffix)] = each
	}
	if l.listing, err = l.list(); vfs.Ignore(err, fs.ErrNotExist) != nil {
		return nil, err
	}
	l.start = max(l.start, l.listedStart)
	return l, nil
}

// durableEnd is the offset up to which the log is known to have been durable.
func (l *storedLog) durableEnd() int64 { return max(l.end.Offset, l.mark.End, l.start) }

// viewOf returns a view of the first of some listed segments. The caller closes the view's segment.
func (l *storedLog) viewOf(segments []segment.Extent) segment.View {
	s := l.recorded[segments[0].FileName(segment.DataSuffix)]
	if s == nil {
		s = l.newSegment(segments[0])
		s.Data.Create = false
	}
	v := segment.View{Segment: s, Extent: s.Extent, Size: l.sizeOf(&s.Data.File)}
	if s.Generation == 0 && (s.Size == 0 || v.Size != s.Size) {
		v.Next = never
		if len(segments) > 1 {
			v.Next = segments[1].Base
		}
	}
	if s.Size > 0 { // otherwise nothing says how many of the index's rows are right
		v.Index = s.Index.View()
	}
	return v
}

// scan steps through a whole view. A checkpoint follows every gap that was synced, so the tail has no
// gaps, if it is known where the tail starts.
func (l *storedLog) scan(v *segment.View) *segment.DamageScanner {
	scan := v.ScanForDamage(v.Start(), v.Size)
	if v.Generation == 0 && l.hasTail {
		scan.NoGapsFrom = l.end.Offset
	}
	return scan
}

// PadMissing fills with zeros the segments of a closed log that are missing or too short. The log then
// opens, with damage that Heal can replace. It reports whether there were any such segments. It is for
// a replica that no other can refill.
func (s *Store) PadMissing(name string) (padded bool, err error) {
	err = s.withSlot(name, func(owned *slot) error {
		if owned.log != nil {
			return nil
		}
		l, err := s.inspect(name, owned.state)
		if err != nil {
			return err
		}
		for _, short := range l.shortSegments(&l.segmentList) {
			short.Data.Create, padded = true, true
			err = errors.Join(err, l.create(l.start), short.Data.TruncateAndSync(short.Size))
			short.Close()
		}
		if padded && err == nil {
			owned.hasDir, err = true, errors.Join(l.syncDir(), l.syncParent())
		}
		return err
	})
	return padded && err == nil, s.storageError(fmt.Sprintf("padding log %q", name), err)
}

// Salvage is a Source for what no open log can give. It reads the files of a log that could not be
// opened, those past a DamagedTail, and those that were set aside. It has no index to go by, so it reads a
// segment from its start.
func (s *Store) Salvage(name string, offset int64, maxBytes int) (Copies, error) {
	dirs := s.aside.Paths(name)
	s.mu.Lock()
	if own := s.logs[name]; own == nil || own.busy || own.log == nil || own.log.damagedTail != nil {
		dirs = slices.Insert(dirs, 0, s.pathOf(name)) // no open log serves all the files there
	}
	s.mu.Unlock()
	for _, dir := range dirs {
		l := &storedLog{logState: logState{directory: directory{s.services, name, dir}}}
		if found, err := l.salvage(offset, maxBytes); err == nil && len(found) > 0 {
			return Copies{found, never}, nil
		}
	}
	return Copies{}, s.storageError("salvaging", fmt.Errorf("no file of log %q has offset %d whole", name, offset))
}

func (l *storedLog) salvage(offset int64, maxBytes int) (found []byte, err error) {
	if l.listing, err = l.list(); err != nil {
		return nil, err
	}
	segments := withoutReplaced(l.found)
	later := sort.Search(len(segments), func(i int) bool { return segments[i].Base > offset })
	if later == 0 {
		return nil, errors.New("no segment starts early enough")
	}
	v := l.viewOf(segments[later-1:])
	defer v.Segment.Close()
	scan := l.scan(&v)
	defer scan.Close()
	for len(found) < maxBytes && scan.Next() {
		if scan.At.Offset <= offset {
			continue
		} else if scan.Batch == nil {
			break
		}
		b, err := scan.Whole()
		if err != nil {
			return nil, err
		}
		found = append(found, b...)
	}
	return found, scan.Err
}
