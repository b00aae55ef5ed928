package redo

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sort"

	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// bySegment lists records by the path of their segment. Those of one segment ascend by position.
func (f *File) bySegment(records []Record) map[string][]Record {
	type key struct {
		log  string
		base int64
	}
	byKey := map[key][]Record{}
	for _, r := range records {
		byKey[key{r.Log, r.Base}] = append(byKey[key{r.Log, r.Base}], r)
	}
	byPath := map[string][]Record{}
	for k, records := range byKey {
		name := segment.Extent{Base: k.base}.FileName(segment.DataSuffix)
		byPath[filepath.Join(filepath.Dir(f.Path), k.log, name)] = records
	}
	return byPath
}

func (r Record) end() int64 { return r.Position + int64(len(r.Data)) }

// within returns the records that can belong to a segment of that size, and its size with them. A damaged
// record leaves a hole, which recovery finds, but no real hole is larger than both redo files.
func within(records []Record, size int64) ([]Record, int64) {
	for i, r := range records {
		if r.Position < 0 || r.Position > size+2*MaxBytes {
			return records[:i], size
		}
		size = max(size, r.end())
	}
	return records, size
}

// Restore writes one log's records, which are in order, into its segments, durably. It does not use the
// redo file, so it may overlap any other call.
func (f *File) Restore(records []Record) error {
	bySegment := f.bySegment(records)
	for _, path := range slices.Sorted(maps.Keys(bySegment)) {
		file, err := f.fs.OpenFile(path, os.O_RDWR)
		if err == nil {
			err = errors.Join(restoreSegment(file, bySegment[path]), file.Close())
		}
		if vfs.Ignore(err, fs.ErrNotExist) != nil { // retention or compaction may have deleted the segment
			return err
		}
	}
	return nil
}

const restoredBytesPerWrite = 256 << 10

func restoreSegment(file vfs.File, records []Record) error {
	size, err := file.Size()
	if err != nil {
		return err
	}
	records, _ = within(records, size)
	var joined []byte // records that follow each other share a write
	for i, r := range records {
		joined = append(joined, r.Data...)
		if i+1 < len(records) && records[i+1].Position == r.end() && len(joined) < restoredBytesPerWrite {
			continue
		}
		if _, err = file.WriteAt(joined, r.end()-int64(len(joined))); err != nil {
			return err
		}
		joined = joined[:0]
	}
	return file.Sync()
}

// Overlay returns fsys as it would read after Restore, and writes nothing.
func (f *File) Overlay(fsys vfs.FS, records []Record) vfs.FS {
	return overlay{fsys, f.bySegment(records)}
}

type overlay struct {
	vfs.FS
	bySegment map[string][]Record
}

func (o overlay) List(dir string) ([]vfs.Entry, error) {
	entries, err := o.FS.List(dir)
	for i, e := range entries {
		_, entries[i].Size = within(o.bySegment[filepath.Join(dir, e.Name)], e.Size)
	}
	return entries, err
}

func (o overlay) OpenFile(path string, flag int) (vfs.File, error) {
	file, err := o.FS.OpenFile(path, flag)
	if err != nil || o.bySegment[path] == nil {
		return file, err
	}
	size, err := file.Size()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	records, size := within(o.bySegment[path], size)
	return overlaidFile{file, records, size}, nil
}

type overlaidFile struct {
	vfs.File
	records []Record
	size    int64
}

func (f overlaidFile) Size() (int64, error) { return f.size, nil }

func (f overlaidFile) ReadAt(p []byte, position int64) (int, error) {
	found := p[:min(max(f.size-position, 0), int64(len(p)))]
	n, err := f.File.ReadAt(found, position)
	if vfs.Ignore(err, io.EOF) != nil {
		return 0, err
	}
	clear(found[n:])
	first := sort.Search(len(f.records), func(i int) bool { return f.records[i].end() > position })
	for _, r := range f.records[first:] {
		from := max(r.Position, position)
		if from >= position+int64(len(found)) {
			break
		}
		copy(found[from-position:], r.Data[from-r.Position:])
	}
	if len(found) < len(p) {
		return len(found), io.EOF
	}
	return len(found), nil
}
