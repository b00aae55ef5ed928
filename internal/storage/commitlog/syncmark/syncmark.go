// Package syncmark owns the file that says how far each log was at its last fsync.
//
// The marks let recovery tell damage from a torn write: no crash can have torn what lies before a
// mark. A mark is written after its fsync and is not synced itself, because an older mark is still
// true. Only its erasure must be durable, before the log is truncated.
//
// Of Pawl's packages it may import vfs, filecache and fileformat.
package syncmark

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A slot has the hash of a name, an end, an epoch, padding and a checksum. The file's header takes
// the place of the first slot, so that no slot lies across two sectors.
const slotBytes = 32

var (
	format = fileformat.Format{Magic: "PAWLSYNC", Oldest: 1, Version: 1}
	be     = binary.BigEndian
)

// A Mark says how far a log, or the redo file, was when an fsync of it returned.
type Mark struct {
	End   int64 // an offset; for the redo file, a size
	Epoch int32 // the leader epoch of the last batch, or -1
}

type slot struct {
	Mark
	number int64
}

// A File holds the marks of one store. It is safe for concurrent use.
type File struct {
	file filecache.File

	mu        sync.Mutex
	slots     map[uint64]slot // by the hash of the name
	free      []int64
	count     int64 // of slots in the file, with the header's
	hasHeader bool
}

// New returns a File with no marks. It does no I/O.
func New(files *filecache.Cache, path string) *File {
	file := filecache.File{Cache: files, Path: path, Create: true, CloseUnsynced: true}
	return &File{file: file, slots: map[uint64]slot{}, count: 1}
}

func hashName(name string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // it cannot fail
	return h.Sum64()
}

// Load is Read for a store that will be written to.
func (f *File) Load() error {
	if err := f.Read(); err != nil {
		return err
	}
	// A killed process may have left an erasure that is visible but not durable.
	if err := f.zero(f.free); !errors.Is(err, syscall.ENOSPC) { // a full copy-on-write disk must still open
		return err
	}
	return nil
}

// Read reads the marks. It ignores damaged ones, since without a mark recovery only knows less.
func (f *File) Read() error {
	data, err := vfs.ReadFile(f.file.Cache.FS, f.file.Path)
	if err != nil {
		return vfs.Ignore(err, fs.ErrNotExist)
	}
	if err = format.Check(f.file.Path, data); errors.Is(err, fileformat.ErrVersion) {
		return err
	}
	f.hasHeader = err == nil
	for ; (f.count+1)*slotBytes <= int64(len(data)); f.count++ {
		stored := data[f.count*slotBytes:][:slotBytes]
		hash, mark := be.Uint64(stored), Mark{int64(be.Uint64(stored[8:])), int32(be.Uint32(stored[16:]))}
		if _, twice := f.slots[hash]; twice || !fileformat.ChecksumOK(stored, 0) {
			f.free = append(f.free, f.count)
		} else {
			f.slots[hash] = slot{mark, f.count}
		}
	}
	return nil
}

// Get returns the zero Mark if the name has none.
func (f *File) Get(name string) Mark {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.slots[hashName(name)].Mark
}

// Raise records an fsync, unless the mark is higher already. Calls for one name must not overlap.
// It ignores write errors, since without a mark recovery only knows less.
func (f *File) Raise(name string, end int64, epoch int32) {
	hash := hashName(name)
	f.mu.Lock()
	s, known := f.slots[hash]
	if last := len(f.free) - 1; !known && last >= 0 {
		s.number, f.free = f.free[last], f.free[:last]
	} else if !known {
		s.number = f.count
		f.count++
	}
	higher, needsHeader := end > s.End, !f.hasHeader
	if higher {
		s.Mark = Mark{end, epoch}
	}
	f.slots[hash], f.hasHeader = s, true
	f.mu.Unlock()
	if needsHeader {
		_, _ = f.file.WriteAt(format.Header(), 0)
	}
	if higher {
		data := make([]byte, slotBytes-fileformat.ChecksumBytes, slotBytes)
		be.PutUint64(data, hash)
		be.PutUint64(data[8:], uint64(end))
		be.PutUint32(data[16:], uint32(epoch))
		_, _ = f.file.WriteAt(fileformat.AppendChecksum(data, 0, 0), s.number*slotBytes)
	}
}

// TrySync makes the marks durable, if it can.
func (f *File) TrySync() {
	if handle, err := f.file.Acquire(); err == nil {
		_ = handle.Sync()
		f.file.Release()
	}
}

// Erase removes the marks of these names, durably. It needs no free space.
func (f *File) Erase(names ...string) error {
	erased := map[uint64]int64{}
	f.mu.Lock()
	for _, name := range names {
		if s, ok := f.slots[hashName(name)]; ok {
			erased[hashName(name)] = s.number
		}
	}
	f.mu.Unlock()
	if err := f.zero(slices.Collect(maps.Values(erased))); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for hash, number := range erased {
		delete(f.slots, hash)
		f.free = append(f.free, number)
	}
	return nil
}

func (f *File) zero(slots []int64) error {
	if len(slots) == 0 {
		return nil
	}
	handle, err := f.file.Acquire()
	if err != nil {
		return err
	}
	defer f.file.Release()
	size, err := handle.Size()
	for _, number := range slots {
		// A slot is past the end of the file if a full disk refused its mark.
		if position := number * slotBytes; err == nil && position+slotBytes <= size {
			_, err = handle.WriteAt(make([]byte, slotBytes), position)
		}
	}
	if err != nil {
		return err
	}
	return handle.Sync()
}

// Close closes the file, without an fsync.
func (f *File) Close() { f.file.Close() }
