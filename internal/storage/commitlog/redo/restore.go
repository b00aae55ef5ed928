package redo

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// runs joins the records that follow each other in a segment, and lists them by the segment's path.
func (f *File) runs(records []Record) map[string][]Record {
	type key struct {
		log  string
		base int64
	}
	bySegment := map[key][]Record{}
	for _, r := range records {
		runs := bySegment[key{r.Log, r.Base}]
		if last := len(runs) - 1; last >= 0 && runs[last].end() == r.Position {
			runs[last].Data = append(runs[last].Data, r.Data...)
		} else {
			r.Data = slices.Clip(r.Data) // so that an append copies it
			bySegment[key{r.Log, r.Base}] = append(runs, r)
		}
	}
	byPath := map[string][]Record{}
	for k, runs := range bySegment {
		name := segment.Extent{Base: k.base}.FileName(segment.DataSuffix)
		byPath[filepath.Join(filepath.Dir(f.Path), k.log, name)] = runs
	}
	return byPath
}

func (r Record) end() int64 { return r.Position + int64(len(r.Data)) }

// within returns the runs that can belong to a segment of that size, and its size with them. A damaged
// record leaves a hole, which recovery finds, but no real hole is larger than both redo files.
func within(runs []Record, size int64) ([]Record, int64) {
	for i, r := range runs {
		if r.Position < 0 || r.Position > size+2*MaxBytes {
			return runs[:i], size
		}
		size = max(size, r.end())
	}
	return runs, size
}

// Restore writes one log's records, which are in order, into its segments, durably. It does not use the
// redo file, so it may overlap any other call.
func (f *File) Restore(records []Record) error {
	runs := f.runs(records)
	for _, path := range slices.Sorted(maps.Keys(runs)) {
		file, err := f.fs.OpenFile(path, os.O_RDWR)
		if err == nil {
			err = errors.Join(restoreSegment(file, runs[path]), file.Close())
		}
		if vfs.Ignore(err, fs.ErrNotExist) != nil { // retention or compaction may have deleted the segment
			return err
		}
	}
	return nil
}

func restoreSegment(file vfs.File, runs []Record) error {
	size, err := file.Size()
	if err != nil {
		return err
	}
	runs, _ = within(runs, size)
	for _, r := range runs {
		if _, err = file.WriteAt(r.Data, r.Position); err != nil {
			return err
		}
	}
	return file.Sync()
}

// Overlay returns fsys as it would read after Restore, and writes nothing.
func (f *File) Overlay(fsys vfs.FS, records []Record) vfs.FS { return overlay{fsys, f.runs(records)} }

type overlay struct {
	vfs.FS
	runs map[string][]Record
}

func (o overlay) List(dir string) ([]vfs.Entry, error) {
	entries, err := o.FS.List(dir)
	for i, e := range entries {
		_, entries[i].Size = within(o.runs[filepath.Join(dir, e.Name)], e.Size)
	}
	return entries, err
}

func (o overlay) OpenFile(path string, flag int) (vfs.File, error) {
	file, err := o.FS.OpenFile(path, flag)
	if err != nil || o.runs[path] == nil {
		return file, err
	}
	size, err := file.Size()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	runs, size := within(o.runs[path], size)
	return overlaidFile{file, runs, size}, nil
}

type overlaidFile struct {
	vfs.File
	runs []Record
	size int64
}

func (f overlaidFile) Size() (int64, error) { return f.size, nil }

func (f overlaidFile) ReadAt(p []byte, position int64) (int, error) {
	found := p[:min(max(f.size-position, 0), int64(len(p)))]
	n, err := f.File.ReadAt(found, position)
	if vfs.Ignore(err, io.EOF) != nil {
		return 0, err
	}
	clear(found[n:])
	for _, r := range f.runs {
		if from := max(r.Position, position); from < min(r.end(), position+int64(len(found))) {
			copy(found[from-position:], r.Data[from-r.Position:])
		}
	}
	if len(found) < len(p) {
		return len(found), io.EOF
	}
	return len(found), nil
}
