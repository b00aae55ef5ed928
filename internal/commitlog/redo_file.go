package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/vfs"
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

// read returns the file's records, up to the first that is torn.
func (r *redo) read() (iter.Seq[redoRecord], error) {
	data, err := vfs.ReadFile(r.store.fs, r.path)
	if err == nil {
		err = redoFormat.check(r.path, data)
	}
	if errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist) {
		data, err = nil, nil // its first round was never finished
	}
	return func(yield func(redoRecord) bool) {
		for rest := data[min(headerBytes, len(data)):]; len(rest) >= redoOverhead; {
			size, dataAt := int64(be.Uint32(rest)), redoNameAt+int64(rest[redoNameAt-1])
			if size < dataAt+checksumBytes || size > int64(len(rest)) || !sealed(rest[:size], 0) {
				return
			}
			base, position := int64(be.Uint64(rest[4:])), int64(be.Uint64(rest[12:]))
			if !yield(redoRecord{string(rest[redoNameAt:dataAt]), base, position, rest[dataAt : size-checksumBytes]}) {
				return
			}
			rest = rest[size:]
		}
	}, err
}

// replay puts the records that a crash left into their segments, durably, before
// any log is opened. A log for which that fails keeps its records, and its error.
func (r *redo) replay() error {
	records, err := r.read()
	if err != nil {
		return err
	}
	byLog := map[string][]redoRecord{}
	for c := range records {
		if r.store.logs[c.log] != nil {
			byLog[c.log] = append(byLog[c.log], c)
		}
	}
	names := slices.Sorted(maps.Keys(byLog))
	errs := overlap(len(names), func(i int) error { return r.restore(byLog[names[i]]) })
	for i, name := range names {
		if errs[i] != nil {
			r.members[name] = nil
			r.store.logs[name].unrestored = fmt.Errorf("replaying %s: %w", r.path, errs[i])
		}
	}
	return r.keepOnly(r.members)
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
	for _, c := range records {
		// No crash leaves a hole before a record. Recovery is to see that damage as it is.
		if err != nil || c.position > size {
			break
		}
		_, err = f.WriteAt(c.data, c.position)
		size = max(size, c.position+int64(len(c.data)))
	}
	if err != nil {
		return err
	}
	return f.Sync()
}

// retire has each member sync its own segments, and then drops its records. One that
// cannot sync keeps them, unless it is among the removed. The caller holds no gate of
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

	names, kept := slices.Sorted(maps.Keys(members)), map[string]*Log{}
	errs := overlap(len(names), func(i int) error {
		if l := members[names[i]]; l != nil {
			return l.flush(l.End().Offset) // which also waits for its round
		}
		return errClosed
	})
	for i, name := range names {
		if errs[i] != nil && !slices.Contains(removed, name) {
			kept[name] = members[name]
		}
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
	if len(kept) == 0 {
		if err := r.store.fs.Remove(r.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return 0, err
		}
		return 0, r.store.fs.SyncDir(r.store.dir)
	}
	records, err := r.read()
	if err != nil {
		return 0, err
	}
	data := redoFormat.header()
	for c := range records {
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
