package commitlog

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// ReadSound is the Source that this log is to other replicas. It checks the batches again,
// since the other replica may have got its damage from here.
func (l *Log) ReadSound(offset int64, maxBytes int) (Copies, error) {
	if offset >= l.End().Offset {
		return Copies{}, l.Breach()
	}
	if err := l.Recheck(offset, maxBytes); err != nil {
		return Copies{}, err
	}
	span, err := l.Read(offset, l.End(), maxBytes, true)
	if err != nil {
		return Copies{}, err
	}
	defer span.Release()
	batches, err := span.AppendTo(nil)
	return Copies{batches, l.Removals().To}, err
}

// Salvage is a Source for what no open log can give. It reads the files of a log that
// could not be opened, those past a Breach, and those that were set aside. It has no index
// to go by, so it reads a segment from its start.
func (s *Store) Salvage(name string, offset int64, maxBytes int) (Copies, error) {
	dirs := s.aside.pathsOf(name)
	if !s.isWhollyOpen(name) {
		dirs = slices.Insert(dirs, 0, filepath.Join(s.dir, name))
	}
	for _, dir := range dirs {
		if found, err := s.salvage(dir, offset, maxBytes); err == nil && len(found) > 0 {
			return Copies{found, never}, nil
		}
	}
	return Copies{}, s.storageError("salvaging", fmt.Errorf("no file of log %q has offset %d whole", name, offset))
}

// isWhollyOpen reports whether an open log stands for all the files in its directory.
func (s *Store) isWhollyOpen(name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	slot := s.logs[name]
	return slot != nil && !slot.busy && slot.log != nil && slot.log.breach == nil
}

func (s *Store) salvage(dir string, offset int64, maxBytes int) (found []byte, err error) {
	l := storedLog{recovery: recovery{Log: &Log{store: s, dir: dir}, rebuilding: true}}
	if err := l.list(); err != nil {
		return nil, err
	}
	segments := withoutReplaced(l.found)
	later := slices.IndexFunc(segments, func(e extent) bool { return e.base > offset })
	if later < 0 {
		later = len(segments)
	}
	if later == 0 {
		return nil, errors.New("no segment starts early enough")
	}
	v := l.viewOf(segments[later-1:])
	defer v.segment.close()
	walk := v.survey(place{v.base, 0}, v.size)
	defer walk.close()
	for len(found) < maxBytes && walk.next() {
		if walk.at.offset <= offset {
			continue
		} else if walk.batch == nil {
			break
		}
		var b batch.Batch
		if b, err = walk.whole(); err != nil {
			return nil, err
		}
		found = append(found, b...)
	}
	return found, walk.err
}
