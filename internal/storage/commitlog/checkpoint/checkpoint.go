// Package checkpoint owns the file that holds every log's latest state, so that a checkpoint costs
// one fsync of its own however many logs it covers. To this package a state is only bytes.
//
// The file ends in a reserve of zeros, which later records overwrite. So on a full disk a log can
// still record the producers of the segments that it is about to delete.
//
// Of Pawl's packages it may import vfs and fileformat.
package checkpoint

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Kind says what a record does to a log's state.
type Kind byte

// The kinds of record.
const (
	Whole   Kind = 1 // replaces it
	Removed Kind = 2 // deletes it
	Part    Kind = 3 // is appended to it
)

const (
	// RecordsAt is where the records start. Between the header and there is a length up to which the
	// file is known to be whole, which tells damage from a torn end.
	RecordsAt = fileformat.HeaderBytes + 8 + fileformat.ChecksumBytes
	// RecordOverhead covers a record's size, its kind, the length of its name, and its checksum.
	RecordOverhead = 4 + 2 + fileformat.ChecksumBytes
)

var (
	format = fileformat.Format{Magic: "PAWLCKPT", Oldest: 2, Version: 3}
	be     = binary.BigEndian
)

// A File is the checkpoint file, and a copy of its states. It is not safe for concurrent use.
type File struct {
	// States has each log's state by name, with the changes that are not committed yet. Only File changes it.
	States map[string][]byte
	// SlackBytes is how far past twice its live records the file may grow before it is rewritten.
	SlackBytes int64
	// Stale has the next Commit replace the whole file.
	Stale bool

	fs           vfs.FS
	path         string
	reserveBytes int64
	uncommitted  []byte // records
	liveBytes    int64
	size         int64 // of the records in the file
	allocated    int64 // with the zeros after them
}

// New returns a File with no states. It does no I/O.
func New(fsys vfs.FS, path string, reserveBytes int64) *File {
	return &File{States: map[string][]byte{}, SlackBytes: 1 << 20, fs: fsys, path: path, reserveBytes: reserveBytes}
}

// AppendRecord encodes one record.
func AppendRecord(data []byte, kind Kind, name string, state []byte) []byte {
	from := len(data)
	data = be.AppendUint32(data, uint32(RecordOverhead+len(name)+len(state)))
	data = append(append(append(data, byte(kind), byte(len(name))), name...), state...)
	return fileformat.AppendChecksum(data, from, 0)
}

func encodeLength(n int64) []byte {
	return fileformat.AppendChecksum(be.AppendUint64(nil, uint64(n)), 0, 0)
}

// Read returns the states in a file, and changes nothing.
func Read(fsys vfs.FS, path string) (map[string][]byte, error) {
	f := New(fsys, path, 0)
	if _, _, err := f.read(); err != nil {
		return nil, err
	}
	return f.States, nil
}

// read fills States. It returns the file's bytes, and where the valid records end.
func (f *File) read() (data []byte, end int64, err error) {
	if data, err = vfs.ReadFile(f.fs, f.path); err != nil {
		return nil, 0, err
	} else if err := format.Check(f.path, data); err != nil {
		return nil, 0, err
	} else if len(data) < RecordsAt {
		return nil, 0, fileformat.Damaged(f.path, int64(len(data)), "the file is too short")
	}
	f.size, end = RecordsAt, RecordsAt
	if length := data[fileformat.HeaderBytes:RecordsAt]; fileformat.ChecksumOK(length, 0) {
		f.size = max(f.size, int64(be.Uint64(length)))
	}
	for rest := data[end:]; len(rest) >= RecordOverhead; rest = data[end:] {
		size, kind, nameBytes := int64(be.Uint32(rest)), Kind(rest[4]), int64(rest[5])
		if size < RecordOverhead+nameBytes || size > int64(len(rest)) || !fileformat.ChecksumOK(rest[:size], 0) {
			break
		} else if kind < Whole || kind > Part {
			return nil, 0, fmt.Errorf("%s has an %w at byte %d: a record has the unknown kind %d",
				f.path, fileformat.ErrVersion, end, kind)
		}
		body := rest[6 : size-fileformat.ChecksumBytes]
		f.apply(kind, string(body[:nameBytes]), slices.Clone(body[nameBytes:]))
		end += size
	}
	if end < f.size {
		return nil, 0, fileformat.Damaged(f.path, end, "a record is not valid")
	}
	return data, end, nil
}

// Load reads the file, cuts off a torn end, and makes the rest durable.
func (f *File) Load() error {
	data, end, err := f.read()
	if err != nil {
		return err
	}
	f.Stale = !bytes.HasPrefix(data, format.Header()) // it is of an older version
	torn := !fileformat.AllZeros(data[end:])
	if !torn {
		f.allocated = int64(len(data))
	}
	if !torn && f.size == end {
		return nil
	}
	// Writing the last records again covers an fsync that failed before a restart.
	return f.append(data[f.size:end], torn)
}

// Replace writes a new file, in which each of the names has the same state.
func (f *File) Replace(names []string, state []byte) error {
	f.States, f.liveBytes = map[string][]byte{}, 0
	for _, name := range names {
		f.apply(Whole, name, state)
	}
	return f.rewrite()
}

// Put changes a log's state. The change is durable once a Commit has succeeded.
func (f *File) Put(kind Kind, name string, state []byte) {
	f.apply(kind, name, state)
	f.uncommitted = AppendRecord(f.uncommitted, kind, name, state)
}

func (f *File) apply(kind Kind, name string, state []byte) {
	if kind == Part {
		kind, state = Whole, append(f.States[name], state...)
	}
	if old, ok := f.States[name]; ok {
		f.liveBytes -= int64(RecordOverhead + len(name) + len(old))
		delete(f.States, name)
	}
	if kind == Whole {
		f.States[name] = state
		f.liveBytes += int64(RecordOverhead + len(name) + len(state))
	}
}

// Commit brings the file up to date with States, durably. After a failure the file is Stale.
func (f *File) Commit() (err error) {
	records := f.uncommitted
	f.uncommitted = nil
	if f.Stale || f.size+int64(len(records)) > 2*f.liveBytes+f.SlackBytes && f.hasRoomToRewrite() {
		err = f.rewrite()
	} else if len(records) > 0 {
		err = f.append(records, false)
	}
	f.Stale = err != nil
	return err
}

func (f *File) append(records []byte, truncate bool) (err error) {
	file, err := f.fs.OpenFile(f.path, os.O_RDWR)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size := f.size + int64(len(records))
	if _, err = file.WriteAt(records, f.size); err == nil && truncate {
		err = file.Truncate(size)
	}
	if err == nil {
		err = file.Sync()
	}
	if err != nil {
		return err
	}
	f.size = size
	_, err = file.WriteAt(encodeLength(size), fileformat.HeaderBytes) // needs no fsync: an old length is still true
	return err
}

func (f *File) rewrite() error {
	size := RecordsAt + f.liveBytes
	data := append(slices.Grow(format.Header(), int(size)), encodeLength(size)...)
	for _, name := range slices.Sorted(maps.Keys(f.States)) {
		data = AppendRecord(data, Whole, name, f.States[name])
	}
	f.size, f.allocated = size, size+f.reserveBytes
	err := vfs.ReplaceFile(f.fs, f.path, append(data, make([]byte, f.reserveBytes)...))
	if f.reserveBytes > 0 && errors.Is(err, syscall.ENOSPC) {
		f.allocated = size
		err = vfs.ReplaceFile(f.fs, f.path, data)
	}
	return err
}

// hasRoomToRewrite keeps a full disk from failing a commit that would fit in the reserve.
func (f *File) hasRoomToRewrite() bool {
	_, usable, err := f.fs.Space(filepath.Dir(f.path))
	return err != nil || usable > 2*(f.liveBytes+f.reserveBytes)
}

// Grow makes room for records of that size, and tops the reserve up as far as the disk allows. It
// fails only if the records do not fit, and the file is then as usable as it was.
func (f *File) Grow(recordBytes int64) error {
	needed := f.size + recordBytes
	if f.reserveBytes == 0 || f.Stale || f.allocated >= needed+f.reserveBytes/2 {
		return nil
	}
	file, err := f.fs.OpenFile(f.path, os.O_RDWR)
	if err != nil {
		return err
	}
	f.allocated = max(f.allocated, f.size)
	n, err := file.WriteAt(make([]byte, needed+f.reserveBytes-f.allocated), f.allocated)
	f.allocated += int64(n)
	err = errors.Join(err, file.Close())
	if f.allocated < needed {
		return err
	}
	return nil
}
