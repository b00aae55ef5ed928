package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A redoRecord is a copy of some bytes of a segment that compaction did not write.
type redoRecord struct {
	log            string
	base, position int64
	data           []byte
}

// A record has a size, the base, the position, the name's length, the name, the
// data and a checksum.
const (
	redoNameAt   = 4 + 8 + 8 + 1
	redoOverhead = redoNameAt + checksumBytes
)

func (c redoRecord) size() int { return redoOverhead + len(c.log) + len(c.data) }

func (c redoRecord) appendTo(dst []byte) []byte {
	from := len(dst)
	dst = be.AppendUint32(dst, uint32(c.size()))
	dst = be.AppendUint64(be.AppendUint64(dst, uint64(c.base)), uint64(c.position))
	dst = append(append(append(dst, byte(len(c.log))), c.log...), c.data...)
	return seal(dst, from, 0)
}

// parseRedoRecord reads the record at the start of data, if there is room for what its
// fields claim. It does not look at the checksum.
func parseRedoRecord(data []byte) (c redoRecord, ok bool) {
	if len(data) < redoOverhead {
		return c, false
	}
	size, dataAt := int64(be.Uint32(data)), redoNameAt+int64(data[redoNameAt-1])
	if size < dataAt+checksumBytes || size > int64(len(data)) {
		return c, false
	}
	base, position := int64(be.Uint64(data[4:])), int64(be.Uint64(data[12:]))
	return redoRecord{string(data[redoNameAt:dataAt]), base, position, data[dataAt : size-checksumBytes]}, true
}

func soundRedoRecord(data []byte) (redoRecord, bool) {
	c, ok := parseRedoRecord(data)
	return c, ok && validName(c.log) && sealed(data[:c.size()], 0)
}

// firstOffset is unknown if the record is too short to hold a batch.
func (c redoRecord) firstOffset() int64 {
	if len(c.data) < batch.HeaderSize {
		return unknown
	}
	return batch.Batch(c.data).BaseOffset()
}

// continues reports whether a damaged record was of what would come next in s. Either its
// place or its offset may be what is damaged.
func (c redoRecord) continues(s *segment) bool {
	return c.base == s.base && c.position == s.size || c.firstOffset() == s.next
}

// A redoReading is what the redo file holds.
type redoReading struct {
	records []redoRecord
	// lost are the damaged records, as far as they can be read, and damage says where they are.
	lost   []redoRecord
	damage []error
	torn   bool // it ends in a round that was never finished
	size   int64
}

// readRedo reads on past damage. syncedSize is how much of the file is known to have been
// durable.
func readRedo(fsys vfs.FS, path string, syncedSize int64) (found redoReading, err error) {
	data, err := vfs.ReadFile(fsys, path)
	if errors.Is(err, fs.ErrNotExist) {
		return found, nil
	} else if err != nil {
		return found, err
	}
	// Each record has its own checksum, so a torn or damaged header costs none of them.
	if err := redoFormat.check(path, data); errors.Is(err, errVersion) {
		return found, err
	}
	found.size = int64(len(data))
	at := int64(headerBytes)
	for at < found.size {
		if c, ok := soundRedoRecord(data[at:]); ok {
			found.records, at = append(found.records, c), at+int64(c.size())
			continue
		}
		next, isDamage := skipRedoDamage(data, at, syncedSize)
		if !isDamage {
			found.torn = slices.ContainsFunc(data[at:], func(b byte) bool { return b != 0 })
			return found, nil
		}
		found.damage = append(found.damage, damaged(path, at, "a record is not valid"))
		// Its own size may be what is damaged.
		if c, ok := parseRedoRecord(append(be.AppendUint32(nil, uint32(next-at)), data[min(at+4, next):next]...)); ok {
			found.lost = append(found.lost, c)
		}
		at = next
	}
	if at < syncedSize {
		found.damage = append(found.damage, damaged(path, found.size, "the file is cut short: %d bytes of it were synced", syncedSize))
	}
	return found, nil
}

// skipRedoDamage returns where the next record starts, unless the bad one at a position
// may be torn. It searches byte by byte only where a crash cannot be the cause, since a
// user's record could hold what looks like a record of this file.
func skipRedoDamage(data []byte, at, syncedSize int64) (next int64, isDamage bool) {
	if c, ok := parseRedoRecord(data[at:]); ok {
		next = at + int64(c.size())
		if _, ok := soundRedoRecord(data[next:]); ok && (at < syncedSize || !mayBeTorn(data[at:next], at)) {
			return next, true
		}
	}
	if at >= syncedSize {
		return 0, false
	}
	for next = at + 1; next < min(syncedSize, int64(len(data))); next++ {
		if _, ok := soundRedoRecord(data[next:]); ok {
			break
		}
	}
	return next, true
}

func (r *redo) read() (redoReading, error) {
	return readRedo(r.store.fs, r.path, r.store.marks.get(redoName).end)
}

// replay puts the records that a crash left into their segments, durably, before
// any log is opened. A log for which that fails keeps its records, and its error.
func (r *redo) replay() error {
	found, err := r.read()
	if err != nil {
		return err
	}
	r.report(found)
	byLog := map[string][]redoRecord{}
	for _, c := range found.records {
		if r.store.logs[c.log] != nil {
			byLog[c.log] = append(byLog[c.log], c)
		}
	}
	for _, c := range found.lost {
		if owner := r.store.logs[c.log]; owner != nil {
			c.data = slices.Clone(c.data[:min(len(c.data), batch.HeaderSize)])
			owner.lostCopies = append(owner.lostCopies, c)
		}
	}
	names := slices.Sorted(maps.Keys(byLog))
	errs := overlap(len(names), func(i int) error {
		records := byLog[names[i]]
		err := r.restore(records)
		// A log's next record is written only once all before it is durable.
		if err == nil && len(found.damage) > 0 {
			r.store.marks.raise(names[i], syncMark{records[len(records)-1].firstOffset(), unknown})
		}
		return err
	})
	for i, name := range names {
		if errs[i] != nil {
			r.members[name] = nil
			r.store.logs[name].unrestored = fmt.Errorf("replaying %s: %w", r.path, errs[i])
		}
	}
	r.markLostCopies()
	return r.keepOnly(r.members)
}

// markLostCopies recovers each log that had a damaged record, while the file is still there.
// If the log lacks those bytes, recovery says so in its sync mark. Otherwise a repair, or a
// start that ends before it opens the log, would leave no sign that they were acknowledged.
func (r *redo) markLostCopies() {
	s := r.store
	for _, name := range s.Names() {
		owner := s.logs[name]
		if len(owner.lostCopies) == 0 {
			continue
		}
		// An error is met again by whoever opens the log to use it.
		if l, err := s.Open(name, Config{}); err == nil {
			l.stop()
			s.vacate(owner)
		}
	}
}

// report keeps the file aside, and says so, if not all of it can be replayed.
func (r *redo) report(found redoReading) {
	if len(found.damage) == 0 && !found.torn {
		return
	}
	s := r.store
	kept := s.aside.keepIfPossible(redoName, piece{r.path, 0, found.size, redoName})
	if len(found.damage) == 0 {
		s.options.Logger.Warn("dropping the torn end of the redo file, which no fsync is known to have covered", "kept_in", kept)
		return
	}
	s.health.found.Add(int64(len(found.damage)))
	s.options.Logger.Error("the redo file is damaged; its other records are replayed, and a log that lacks the damaged one does not go on without it",
		"places", len(found.damage), "kept_in", kept, "cause", found.damage[0])
}

// restore writes one log's records, which are in order.
func (r *redo) restore(records []redoRecord) error {
	for len(records) > 0 {
		n := 1
		for n < len(records) && records[n].base == records[0].base {
			n++
		}
		path := filepath.Join(r.store.dir, records[0].log, extent{base: records[0].base}.stem()+dataSuffix)
		f, err := r.store.fs.OpenFile(path, os.O_RDWR)
		if err == nil {
			err = errors.Join(restoreSegment(f, records[:n]), f.Close())
		}
		// Retention or compaction may have deleted it since.
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		records = records[n:]
	}
	return nil
}

func restoreSegment(f vfs.File, records []redoRecord) error {
	size, err := f.Size()
	if err != nil {
		return err
	}
	for _, c := range records {
		// A damaged record leaves a hole, which recovery finds. No hole is larger than the file was.
		if c.position > size+maxRedoBytes {
			break
		}
		if _, err = f.WriteAt(c.data, c.position); err != nil {
			return err
		}
		size = max(size, c.position+int64(len(c.data)))
	}
	return f.Sync()
}

// retire has each member sync its own segments, and then drops its records. One that
// hangs or cannot sync keeps them, unless it is among the removed. The caller holds no gate of
// any log.
func (r *redo) retire(removed ...string) error {
	r.retiring.enter()
	defer r.retiring.leave()
	r.mu.Lock()
	members := maps.Clone(r.members)
	r.shut = len(members) > 0
	r.mu.Unlock()
	if len(members) == 0 {
		return nil
	}

	var open []*Log
	kept := map[string]*Log{}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if l := members[name]; l != nil {
			open = append(open, l)
		} else {
			kept[name] = nil
		}
	}
	// A flush also waits for the log's round.
	errs := r.store.eachUnlessHung(open, func(i int) error { return open[i].flush(open[i].End().Offset) }, func(int) {})
	for i, l := range open {
		if errs[i] != nil {
			kept[l.name] = l
		}
	}
	for _, name := range removed {
		delete(kept, name)
	}
	return r.keepOnly(kept)
}

// keepOnly drops the records of all other logs, durably, and lets new ones come.
// Unless some are kept, it needs no free space.
func (r *redo) keepOnly(kept map[string]*Log) error {
	r.writing.enter()
	defer r.writing.leave()
	r.closeFile()
	size, err := r.rewrite(kept)
	if err != nil {
		return err // and it stays shut
	}
	r.size, r.room, r.failure = size, size, nil
	r.mu.Lock()
	defer r.mu.Unlock()
	r.members, r.bytes, r.shut, r.spare = kept, size, false, nil
	return nil
}

func (r *redo) rewrite(kept map[string]*Log) (size int64, err error) {
	var found redoReading
	if len(kept) > 0 {
		if found, err = r.read(); err != nil {
			return 0, err
		}
	}
	if err := r.store.marks.erase(redoName); err != nil {
		return 0, err
	}
	if len(kept) == 0 {
		if err := r.store.fs.Remove(r.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return 0, err
		}
		return 0, r.store.fs.SyncDir(r.store.dir)
	}
	data := redoFormat.header()
	for _, c := range found.records {
		if _, ok := kept[c.log]; ok {
			data = c.appendTo(data)
		}
	}
	return int64(len(data)), vfs.ReplaceFile(r.store.fs, r.path, data)
}

// closeFile is called with writing held, or once every log is closed.
func (r *redo) closeFile() {
	if r.file != nil {
		r.file.close()
		r.file = nil
	}
}

func (r *redo) holds(name string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, ok := r.members[name]
	return ok
}

// leaveRedo makes sure that the redo file has no record of a log that is being cut.
func (l *Log) leaveRedo() error {
	r := &l.store.redo
	if !r.holds(l.name) {
		return nil
	}
	// Its own fsync comes first, so that a failure of that is the error.
	if err := l.flush(l.End().Offset); err != nil {
		return err
	}
	if err := r.retire(); err != nil || !r.holds(l.name) {
		return err
	}
	return fmt.Errorf("its records cannot be dropped from %s yet", r.path)
}
