// Package redo owns the files of the redo log, which lets many logs share one fsync. Each log copies its
// new bytes there instead of syncing its own segment, and after a crash the copies are written back.
//
// Of Pawl's packages it may import vfs, batch, fileformat, segment and syncmark.
package redo

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/syncmark"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	// MaxBytes is the size at which a file should take no more records. It bounds a recovery's work.
	MaxBytes = 256 << 20

	// A record has a size, the base, the position, the name's length, the name, the data and a checksum.
	nameAt         = 4 + 8 + 8 + 1
	recordOverhead = nameAt + fileformat.ChecksumBytes
)

var (
	format = fileformat.Format{Magic: "PAWLREDO", Oldest: 1, Version: 1}
	be     = binary.BigEndian
)

// A Record is a copy of some bytes of a segment that compaction did not write.
type Record struct {
	Log            string
	Base, Position int64 // the segment's base offset, and where the bytes are in it
	Data           []byte
}

// Size returns the length of the encoded record.
func (r Record) Size() int { return recordOverhead + len(r.Log) + len(r.Data) }

// AppendTo encodes the record.
func (r Record) AppendTo(dst []byte) []byte {
	from := len(dst)
	dst = be.AppendUint32(dst, uint32(r.Size()))
	dst = be.AppendUint64(be.AppendUint64(dst, uint64(r.Base)), uint64(r.Position))
	dst = append(append(append(dst, byte(len(r.Log))), r.Log...), r.Data...)
	return fileformat.AppendChecksum(dst, from, 0)
}

// FirstOffset returns the base offset of the first batch, or -1 if the record is too short for one.
func (r Record) FirstOffset() int64 {
	if len(r.Data) < batch.HeaderSize {
		return -1
	}
	return batch.Batch(r.Data).BaseOffset()
}

// parse reads the record at the start of data, if its fields fit. It does not verify the checksum.
func parse(data []byte) (r Record, ok bool) {
	if len(data) < recordOverhead {
		return r, false
	}
	size, dataAt := int64(be.Uint32(data)), nameAt+int64(data[nameAt-1])
	if size < dataAt+fileformat.ChecksumBytes || size > int64(len(data)) {
		return r, false
	}
	base, position := int64(be.Uint64(data[4:])), int64(be.Uint64(data[12:]))
	return Record{string(data[nameAt:dataAt]), base, position, data[dataAt : size-fileformat.ChecksumBytes]}, true
}

// A File is one of a store's redo files. It is not safe for concurrent use.
type File struct {
	Name string // of the file, and of its sync mark
	Path string

	fs        vfs.FS
	marks     *syncmark.File
	validName func(string) bool
	writer    writer
}

// Files returns the redo files of the store in dir, which take records in turn. It does no I/O.
func Files(fsys vfs.FS, marks *syncmark.File, dir string, validName func(log string) bool) (both [2]*File) {
	for i, name := range []string{"@redo", "@redo-2"} {
		both[i] = &File{Name: name, Path: filepath.Join(dir, name), fs: fsys, marks: marks, validName: validName}
	}
	return both
}

// Append adds encoded records, durably. After an error only KeepOnly makes the file usable again.
func (f *File) Append(records []byte) error {
	isNew := f.writer.size == 0
	if isNew {
		records = append(format.Header(), records...)
	}
	err := f.writer.append(f.fs, f.Path, records)
	if err == nil && isNew {
		err = f.fs.SyncDir(filepath.Dir(f.Path))
	}
	if err == nil {
		f.marks.Raise(f.Name, f.writer.size, 0)
	}
	return err
}

// KeepOnly durably drops the records of the logs that keep refuses, and returns the new size. If
// keep is nil it deletes the file, which needs no free space.
func (f *File) KeepOnly(keep func(log string) bool) (size int64, err error) {
	f.Close()
	var found Contents
	if keep != nil {
		if found, err = f.Read(); err != nil {
			return 0, err
		}
	}
	if err := f.marks.Erase(f.Name); err != nil {
		return 0, err
	}
	var data []byte
	if keep != nil {
		data = format.Header()
		for _, r := range found.Records {
			if keep(r.Log) {
				data = r.AppendTo(data)
			}
		}
		err = vfs.ReplaceFile(f.fs, f.Path, data)
	} else if err = vfs.Ignore(f.fs.Remove(f.Path), fs.ErrNotExist); err == nil {
		err = f.fs.SyncDir(filepath.Dir(f.Path))
	}
	if err == nil {
		f.writer = writerAfter(data)
	}
	return f.writer.size, err
}

// Close closes the file until the next Append.
func (f *File) Close() { f.writer.close() }

// Contents is what the redo file holds.
type Contents struct {
	Records []Record
	// Lost are the damaged records, as far as they can be read, and Damage says where they are.
	Lost   []Record
	Damage []error
	Torn   bool // it ends in an append that was never finished
	Size   int64
}

// Read reads the whole file, and goes on past damage. A missing file is empty.
func (f *File) Read() (found Contents, err error) {
	data, err := vfs.ReadFile(f.fs, f.Path)
	if err != nil {
		return found, vfs.Ignore(err, fs.ErrNotExist)
	}
	// Each record has its own checksum, so a torn or damaged header loses none of them.
	if err := format.Check(f.Path, data); errors.Is(err, fileformat.ErrVersion) {
		return found, err
	}
	found.Size = int64(len(data))
	at, syncedSize := int64(fileformat.HeaderBytes), f.marks.Get(f.Name).End
	for at < found.Size {
		if r, ok := f.parseValid(data[at:]); ok {
			found.Records, at = append(found.Records, r), at+int64(r.Size())
			continue
		}
		next, isDamage := f.skipDamage(data, at, syncedSize)
		if !isDamage {
			found.Torn = !fileformat.AllZeros(data[at:])
			return found, nil
		}
		found.Damage = append(found.Damage, fileformat.Damaged(f.Path, at, "a record is not valid"))
		// The size may be the field that is damaged, so the distance to the next record replaces it.
		if r, ok := parse(append(be.AppendUint32(nil, uint32(next-at)), data[min(at+4, next):next]...)); ok {
			found.Lost = append(found.Lost, r)
		}
		at = next
	}
	if at < syncedSize {
		found.Damage = append(found.Damage,
			fileformat.Damaged(f.Path, found.Size, "the file is cut short: %d bytes of it were synced", syncedSize))
	}
	return found, nil
}

func (f *File) parseValid(data []byte) (Record, bool) {
	r, ok := parse(data)
	return r, ok && f.validName(r.Log) && fileformat.ChecksumOK(data[:r.Size()], 0)
}

// skipDamage returns where the next record starts, unless the invalid record at a position may be a
// torn write. It searches byte by byte only where a crash cannot be the cause, because a user's
// record could hold what looks like a record of this file.
func (f *File) skipDamage(data []byte, at, syncedSize int64) (next int64, isDamage bool) {
	if r, ok := parse(data[at:]); ok {
		next = at + int64(r.Size())
		if _, ok := f.parseValid(data[next:]); ok && (at < syncedSize || !fileformat.MayBeTorn(data[at:next], at)) {
			return next, true
		}
	}
	if at >= syncedSize {
		return 0, false
	}
	for next = at + 1; next < min(syncedSize, int64(len(data))); next++ {
		if _, ok := f.parseValid(data[next:]); ok {
			break
		}
	}
	return next, true
}
