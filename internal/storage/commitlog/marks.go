package commitlog

import (
	"errors"
	"hash/fnv"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A slot has the hash of a name, an end, an epoch, padding and a checksum. The file's
// header takes the place of the first, so that none lies across two sectors.
const markSlotBytes = 32

// A syncMark says how far a log, or the redo file, was when an fsync of it returned.
type syncMark struct {
	end   int64 // an offset; for the redo file, a size
	epoch int32 // of the last batch
}

// syncMarks lets recovery tell damage from a torn write: what lies before a mark was
// durable, so no crash can have torn it. A mark is written after the fsync that it
// speaks of, and is not synced itself, since an older mark is still true. Only its
// erasure must be durable, before the bytes that it speaks of are cut.
type syncMarks struct {
	file file

	mu        sync.Mutex
	slots     map[uint64]markSlot // by the hash of the name
	free      []int64
	count     int64 // of slots in the file, with the header's
	hasHeader bool
}

type markSlot struct {
	syncMark
	number int64
}

func hashName(name string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // it cannot fail
	return h.Sum64()
}

func (m *syncMarks) load(fsys vfs.FS) error {
	if err := m.read(fsys); err != nil {
		return err
	}
	// A killed process may have left an erasure that is visible but not durable.
	if err := m.blank(m.free); !errors.Is(err, syscall.ENOSPC) { // a full copy-on-write disk must still open
		return err
	}
	return nil
}

// read ignores what is damaged, which costs only the evidence.
func (m *syncMarks) read(fsys vfs.FS) error {
	m.slots, m.count = map[uint64]markSlot{}, 1
	data, err := vfs.ReadFile(fsys, m.file.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err = marksFormat.check(m.file.path, data); errors.Is(err, errVersion) {
		return err
	}
	for m.hasHeader = err == nil; (m.count+1)*markSlotBytes <= int64(len(data)); m.count++ {
		slot := data[m.count*markSlotBytes:][:markSlotBytes]
		hash, mark := be.Uint64(slot), syncMark{int64(be.Uint64(slot[8:])), int32(be.Uint32(slot[16:]))}
		if _, twice := m.slots[hash]; twice || !sealed(slot, 0) {
			m.free = append(m.free, m.count)
		} else {
			m.slots[hash] = markSlot{mark, m.count}
		}
	}
	return nil
}

// get returns the zero mark if the name has none.
func (m *syncMarks) get(name string) syncMark {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.slots[hashName(name)].syncMark
}

// raise notes an fsync. Calls for one name must not overlap. A mark that cannot be written
// costs only the evidence.
func (m *syncMarks) raise(name string, mark syncMark) {
	hash := hashName(name)
	m.mu.Lock()
	slot, known := m.slots[hash]
	if last := len(m.free) - 1; !known && last >= 0 {
		slot.number, m.free = m.free[last], m.free[:last]
	} else if !known {
		slot.number = m.count
		m.count++
	}
	higher, needsHeader := mark.end > slot.end, !m.hasHeader
	if higher {
		slot.syncMark = mark
	}
	m.slots[hash], m.hasHeader = slot, true
	m.mu.Unlock()
	if needsHeader {
		_, _ = m.file.WriteAt(marksFormat.header(), 0)
	}
	if higher {
		_ = m.write(hash, slot)
	}
}

func (m *syncMarks) write(hash uint64, slot markSlot) error {
	data := make([]byte, markSlotBytes-checksumBytes, markSlotBytes)
	be.PutUint64(data, hash)
	be.PutUint64(data[8:], uint64(slot.end))
	be.PutUint32(data[16:], uint32(slot.epoch))
	_, err := m.file.WriteAt(seal(data, 0, 0), slot.number*markSlotBytes)
	return err
}

// secure keeps the evidence for a breach from being lost in the next crash, if it can.
func (m *syncMarks) secure() {
	if handle, err := m.file.Acquire(); err == nil {
		_ = handle.Sync()
		m.file.Release()
	}
}

// erase removes the marks of these names, durably. It needs no free space.
func (m *syncMarks) erase(names ...string) error {
	erased := map[uint64]int64{}
	m.mu.Lock()
	for _, name := range names {
		if slot, ok := m.slots[hashName(name)]; ok {
			erased[hashName(name)] = slot.number
		}
	}
	m.mu.Unlock()
	if err := m.blank(slices.Collect(maps.Values(erased))); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for hash, number := range erased {
		delete(m.slots, hash)
		m.free = append(m.free, number)
	}
	return nil
}

func (m *syncMarks) blank(slots []int64) error {
	if len(slots) == 0 {
		return nil
	}
	handle, err := m.file.Acquire()
	if err != nil {
		return err
	}
	defer m.file.Release()
	size, err := handle.Size()
	for _, number := range slots {
		// A full disk may have refused the mark.
		if position := number * markSlotBytes; err == nil && position+markSlotBytes <= size {
			_, err = handle.WriteAt(make([]byte, markSlotBytes), position)
		}
	}
	if err != nil {
		return err
	}
	return handle.Sync()
}
