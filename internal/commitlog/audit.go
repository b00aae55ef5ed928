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

	"github.com/pawlmq/pawl/internal/batch"
	"github.com/pawlmq/pawl/internal/vfs"
)

// An Audit reads a store's files as they are, with no recovery, and changes none.
// Damage ends the reading of its file only.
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
	l := &Log{store: a.store, name: name, dir: filepath.Join(a.store.dir, name)}
	if recorded := a.states[name]; len(recorded) > 0 {
		if err := l.decode(recorded); err != nil {
			a.Fault(fmt.Errorf("%s: %w", l.dir, err), false)
			l.segments = nil
		}
	}
	if l.resetting {
		return nil // the next start deletes whatever files are left
	}
	r := recovery{Log: l, rebuilding: true} // so that it lists the compacted segments too
	if err := r.list(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		a.Fault(err, false)
		return nil
	}
	recorded := map[string]*segment{}
	for _, s := range l.segments {
		l.attach(s)
		recorded[s.stem()] = s
		if size := r.sizeOf(&s.data); size < s.size && s.next > r.marked && (only == "" || only == s.stem()+dataSuffix) {
			a.Fault(damaged(s.data.path, size, "the file is missing or cut short: %d bytes of it were synced", s.size), false)
		}
	}
	if only == "" {
		r.found = withoutReplaced(r.found)
	}
	for _, e := range r.found {
		if only != "" && only != e.stem()+dataSuffix {
			continue
		}
		s := recorded[e.stem()]
		if s == nil {
			s = l.newSegment(e)
		}
		err := a.segment(&r, s)
		if s.close(); err != nil {
			return err
		}
	}
	return nil
}

func (a *Audit) segment(r *recovery, s *segment) error {
	size := r.sizeOf(&s.data)
	v := view{segment: s, extent: extent{base: s.base, next: never}}
	if s.generation > 0 || size == s.size {
		v.next = s.next
	}
	scan := v.scanBatches(0, size)
	defer scan.close()
	for scan.next() {
		if scan.err = readable(scan.batch); scan.err != nil {
			scan.err = scan.damaged("%v", scan.err)
		} else if err := a.Batch(s.data.path, scan.at, scan.batch); err != nil {
			return err
		}
	}
	if inTail := len(r.segments) > 0 && s.base >= r.active().base && scan.at >= s.size; inTail && errors.Is(scan.err, errDamaged) {
		a.Fault(fmt.Errorf("%w; this is past the recovery point, so a start takes it for a torn write and cuts the log there", scan.err), false)
	} else if scan.err != nil {
		a.Fault(scan.err, false)
	}
	for _, t := range []*table{&s.index, &s.aborted} {
		if err := t.view().each(0, func(entry) bool { return true }); err != nil {
			a.Fault(err, t == &s.index && !errors.Is(err, errVersion))
		}
	}
	return nil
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
