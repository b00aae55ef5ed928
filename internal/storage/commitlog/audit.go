package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// An Audit reads a store's files as they are, with no recovery, and changes none.
// It reads on after damage.
type Audit struct {
	// Batch gets each batch whose checksum and offsets are right; it is valid during
	// the call. An error ends the audit.
	Batch func(path string, position int64, b batch.Batch) error
	// Fault gets what is wrong. It is harmless if a node mends it with no loss.
	Fault func(err error, harmless bool)

	store  *Store // only for its directory and files
	states map[string][]byte
}

// readOnly lets an audit read files that it may not write.
type readOnly struct{ vfs.FS }

func (r readOnly) OpenFile(path string, _ int) (vfs.File, error) {
	return r.FS.OpenFile(path, os.O_RDONLY)
}

// IsStore reports whether a directory with these entries is a store.
func IsStore(entries []vfs.Entry) bool {
	return slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == journalName || e.Name == removedName })
}

// IsSegment reports whether a file of this name holds batches.
func IsSegment(name string) bool {
	_, ok := parseStem(strings.TrimSuffix(name, dataSuffix))
	return ok && filepath.Ext(name) == dataSuffix
}

// Open reads the checkpoint of the store in dir, if there is one. Without it,
// nothing shows that a whole segment, or a log's end, is gone.
func (a *Audit) Open(fsys vfs.FS, dir string) {
	a.store = &Store{dir: dir, fs: readOnly{fsys}, files: newFileCache(readOnly{fsys}, 1)}
	// Loading cuts off a torn end, so it gets a copy.
	j := journal{fs: vfs.NewMemory(), path: filepath.Join(dir, journalName), states: map[string][]byte{}}
	data, err := vfs.ReadFile(a.store.fs, j.path)
	if err == nil {
		err = cmp.Or(j.fs.MkdirAll(dir), vfs.ReplaceFile(j.fs, j.path, data), j.load())
	}
	if err == nil {
		a.states = j.states
	} else if !errors.Is(err, fs.ErrNotExist) {
		a.Fault(err, false)
	}
	a.store.marks.file.path = filepath.Join(dir, marksName)
	if err := a.store.marks.read(a.store.fs); err != nil {
		a.Fault(err, false)
	}
}

// Redo reads the redo file, which is there after a crash. It reports whether that has
// records, which the segments may lack until the next start.
func (a *Audit) Redo() (hasRecords bool) {
	found, err := readRedo(a.store.fs, filepath.Join(a.store.dir, redoName), a.store.marks.get(redoName).end)
	if err != nil {
		a.Fault(err, false)
	}
	for _, damage := range found.damage {
		a.Fault(damage, false)
	}
	if found.torn {
		a.Fault(fmt.Errorf("%s ends in a torn write", filepath.Join(a.store.dir, redoName)), true)
	}
	return len(found.records) > 0
}

// Names returns, sorted, the logs that the store has or should have.
func (a *Audit) Names() ([]string, error) {
	entries, err := a.store.fs.List(a.store.dir)
	names := slices.Collect(maps.Keys(a.states))
	removed, _ := a.store.fs.List(a.store.removedDir()) // a copy may lack it
	for _, e := range entries {
		if e.Dir {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool {
		return !validName(name) || slices.ContainsFunc(removed, func(e vfs.Entry) bool { return e.Name == name })
	}), err
}

// Log reads one log, or only the segment whose file has the given name.
func (a *Audit) Log(name, only string) error {
	l, err := a.store.inspect(name, a.states[name])
	if err != nil {
		a.Fault(err, false)
		return nil
	} else if l.unusable != nil {
		a.Fault(l.unusable, false)
	}
	missing := l.shortSegments()
	for _, s := range missing {
		if only == "" || only == s.stem()+dataSuffix {
			a.Fault(l.shortness(s), false)
		}
	}
	segments := l.found
	if only == "" {
		segments = withoutReplaced(segments)
	}
	reached := l.start
	for i, e := range segments {
		if only != "" && only != e.stem()+dataSuffix {
			continue
		}
		wanted := segments[i:]
		if only != "" {
			wanted = wanted[:1] // the next may be one that replaces it
		}
		v := l.viewOf(wanted)
		end, err := a.segment(l, &v)
		v.segment.close()
		if err != nil {
			return err
		}
		reached = max(reached, end, v.segment.next)
	}
	if only == "" && missing == nil && reached < l.mark.end {
		a.Fault(fmt.Errorf("%s breaks off at offset %d, but was synced up to %d", l.dir, reached, l.mark.end), false)
	}
	return nil
}

// segment returns the offset at which it ends.
func (a *Audit) segment(l *storedLog, v *view) (end int64, err error) {
	s := l.survey(v)
	defer s.close()
	for s.next() {
		if d := s.damaged; s.batch != nil {
			err = a.batch(l, s)
		} else if len(l.segments) > 0 && d.from.offset >= l.durableEnd() {
			a.Fault(fmt.Errorf("%w; this is past the recovery point, where a start cuts what may be a torn write", d.damage), false)
		} else {
			a.Fault(d.damage, false)
		}
		if err != nil {
			return 0, err
		}
	}
	if s.err != nil {
		a.Fault(s.err, false)
	}
	for _, t := range []*table{&v.segment.index, &v.segment.aborted} {
		if err := t.view().each(0, func(entry) bool { return true }); err != nil {
			a.Fault(err, t.format == indexFormat && !errors.Is(err, errVersion))
		}
	}
	return s.at.offset, nil
}

func (a *Audit) batch(l *storedLog, s *surveyor) error {
	path := s.view.segment.data.path
	b, err := s.whole()
	if err == nil {
		err = readable(b)
	}
	if err != nil {
		a.Fault(damaged(path, s.position, "%v", err), false)
		return nil
	}
	if epoch := l.epochs.at(b.LastOffset()); b.LastOffset() < l.end.Offset && epoch != unknown && epoch != b.LeaderEpoch() {
		a.Fault(damaged(path, s.position, "a batch has leader epoch %d, not %d", b.LeaderEpoch(), epoch), true)
	}
	return a.Batch(path, s.position, b)
}

// readable finds what a checksum cannot: a batch that was wrong when it was sealed.
func readable(b batch.Batch) error {
	for _, err := range b.Records() {
		if err != nil {
			return err
		}
	}
	_, err := markerOf(b)
	return err
}
