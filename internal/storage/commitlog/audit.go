package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// An Audit reads a store's files with no recovery, and changes none. It goes on past damage. A segment
// reads as if the redo log had been replayed, since its latest batches may be only there.
type Audit struct {
	// Batch gets each batch whose checksum and offsets are right. The batch is valid during the call.
	// An error ends the audit.
	Batch func(path string, position int64, b batch.Batch) error
	// Fault gets what is wrong. A fault is harmless if a node repairs it with no loss.
	Fault func(err error, harmless bool)

	store  *services
	states map[string][]byte
	// redoFaults and tornRedo wait for ReportRedo, since they belong to no one log.
	redoFaults []error
	tornRedo   []string
}

// readOnly lets an audit read files that it may not write.
type readOnly struct{ vfs.FS }

func (r readOnly) OpenFile(path string, _ int) (vfs.File, error) {
	return r.FS.OpenFile(path, os.O_RDONLY)
}

// IsStore reports whether a directory with these entries is a store.
func IsStore(entries []vfs.Entry) bool {
	return slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == checkpointName || e.Name == removedName })
}

// IsSegment reports whether a file of this name holds batches.
func IsSegment(name string) bool {
	_, suffix, ok := segment.ParseFileName(name)
	return ok && suffix == segment.DataSuffix
}

// report passes on an error that is not harmless, unless it is nil.
func (a *Audit) report(err error) {
	if err != nil {
		a.Fault(err, false)
	}
}

// Open reads the checkpoint of the store in dir, if there is one. Without it, nothing shows that a
// whole segment, or a log's end, is gone.
func (a *Audit) Open(fsys vfs.FS, dir string) {
	a.store = newServices(readOnly{fsys}, dir, Options{MaxOpenFiles: 1})
	states, err := checkpoint.Read(a.store.fs, a.store.pathOf(checkpointName))
	a.states = states
	a.report(vfs.Ignore(err, fs.ErrNotExist))
	a.report(a.store.marks.Read())
	replayed := a.store.fs
	for _, file := range a.store.redoFiles() {
		found, err := file.Read()
		a.redoFaults = append(append(a.redoFaults, found.Damage...), err)
		if found.Torn {
			a.tornRedo = append(a.tornRedo, file.Path)
		}
		replayed = file.Overlay(replayed, found.Records)
	}
	a.store.fs, a.store.files.FS = replayed, replayed
}

// ReportRedo reports the faults of the redo log.
func (a *Audit) ReportRedo() {
	for _, fault := range a.redoFaults {
		a.report(fault)
	}
	for _, path := range a.tornRedo {
		a.Fault(fmt.Errorf("%s ends in a torn write", path), true)
	}
}

// Names returns, sorted, the logs that the store has or should have.
func (a *Audit) Names() ([]string, error) {
	entries, err := a.store.fs.List(a.store.dir)
	names := slices.Collect(maps.Keys(a.states))
	removed, _ := a.store.fs.List(a.store.removedDir()) // a copy of a store may lack it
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
	}
	a.report(l.unusable)
	short := l.shortSegments(&l.segmentList)
	for _, s := range short {
		if only == "" || only == s.FileName(segment.DataSuffix) {
			a.report(l.shortError(s))
		}
	}
	var segments []segment.Extent
	if only == "" {
		segments = withoutReplaced(l.found)
	} else {
		segments = slices.DeleteFunc(l.found, func(e segment.Extent) bool { return e.FileName(segment.DataSuffix) != only })
	}
	reached := l.start
	for i := range segments {
		v := l.viewOf(segments[i:])
		end, err := a.segment(l, &v)
		v.Segment.Close()
		if err != nil {
			return err
		}
		reached = max(reached, end, v.Segment.Next)
	}
	if only == "" && short == nil && reached < l.mark.End {
		a.report(fmt.Errorf("%s breaks off at offset %d, but was synced up to %d", l.dir, reached, l.mark.End))
	}
	return nil
}

// segment reads one segment, and returns the offset at which it ends.
func (a *Audit) segment(l *storedLog, v *segment.View) (end int64, err error) {
	scan := l.scan(v)
	defer scan.Close()
	for scan.Next() {
		switch {
		case scan.Batch != nil:
			if err := a.batch(l, v.Segment.Data.Path, scan); err != nil {
				return 0, err
			}
		case len(l.segments) > 0 && scan.Damaged.From.Offset >= l.durableEnd():
			a.report(fmt.Errorf("%w; this is past the recovery point, where a start cuts what may be a torn write",
				scan.Damaged.Damage))
		default:
			a.report(scan.Damaged.Damage)
		}
	}
	a.report(scan.Err)
	for _, t := range []segment.TableView{v.Segment.Index.View(), v.Segment.Aborted.View()} {
		if err := t.Verify(); err != nil {
			a.Fault(err, t.IsIndex() && !errors.Is(err, fileformat.ErrVersion))
		}
	}
	return scan.At.Offset, nil
}

func (a *Audit) batch(l *storedLog, path string, scan *segment.DamageScanner) error {
	b, err := scan.Whole()
	if err == nil {
		err = checkRecords(b)
	}
	if err != nil {
		a.report(fileformat.Damaged(path, scan.Position, "%v", err))
		return nil
	}
	if epoch := l.epochs.at(b.LastOffset()); b.LastOffset() < l.end.Offset && epoch != unknown && epoch != b.LeaderEpoch() {
		a.Fault(fileformat.Damaged(path, scan.Position, "a batch has leader epoch %d, not %d", b.LeaderEpoch(), epoch), true)
	}
	return a.Batch(path, scan.Position, b)
}

// checkRecords finds what a checksum cannot: a batch that was wrong when its checksum was computed.
func checkRecords(b batch.Batch) error {
	for _, err := range b.Records() {
		if err != nil {
			return err
		}
	}
	_, err := producer.MarkerOf(b)
	return err
}
