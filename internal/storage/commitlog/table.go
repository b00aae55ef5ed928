package commitlog

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// An entry is a row of a table. Its format says how many fields are stored.
type entry [4]int64

// A table is a sorted list of entries. New entries wait in memory for a
// checkpoint, so appends write to one file only, and a table's file describes
// only bytes that have been synced.
type table struct {
	file    file
	format  *format
	seed    uint32      // ties each entry's checksum to this segment
	checked atomic.Bool // the file's header has been read

	written int64   // entries in the file
	pending []entry // entries after those; never changed in place
}

// A tableView is a table as it was at one moment.
type tableView struct {
	table   *table
	written int64
	pending []entry
}

func (t *table) view() tableView { return tableView{t, t.written, t.pending} }

func (t *table) len() int64 { return t.written + int64(len(t.pending)) }

func (t *table) entryBytes() int64 { return int64(t.format.fields)*8 + checksumBytes }

func (t *table) position(i int64) int64 { return headerBytes + i*t.entryBytes() }

// write stores entries from number first on.
func (t *table) write(first int64, entries []entry) error {
	data, at := make([]byte, 0, t.position(int64(len(entries)))), t.position(first)
	if first == 0 {
		data, at = append(data, t.format.header()...), 0
	}
	for i, e := range entries {
		from := len(data)
		for _, field := range e[:t.format.fields] {
			data = be.AppendUint64(data, uint64(field))
		}
		data = seal(data, from, t.seed+uint32(first)+uint32(i))
	}
	_, err := t.file.WriteAt(data, at)
	return err
}

// noteWritten forgets, with the log's mu held, the n oldest pending entries.
func (t *table) noteWritten(n int) {
	t.written += int64(n)
	t.pending = append([]entry(nil), t.pending[n:]...)
}

// takeFirst makes the table the first n entries of another that has the same file.
func (t *table) takeFirst(n int64, of tableView) {
	t.written = min(n, of.written)
	t.pending = slices.Clone(of.pending[:n-t.written])
}

// trimFile durably removes whatever follows the written entries, if there is a
// file. Writing over stale entries would not do: they have valid checksums, and
// could outlast new ones that are not synced.
func (t *table) trimFile() error {
	f := file{cache: t.file.cache, path: t.file.path}
	defer f.close()
	size := int64(0)
	if t.written > 0 {
		size = t.position(t.written)
	}
	if err := f.truncate(size); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return f.sync()
}

// blockEntries is how many entries are read at once.
const blockEntries = 128

type block struct {
	bytes   [blockEntries * (len(entry{})*8 + checksumBytes)]byte
	entries [blockEntries]entry
}

var blocks = sync.Pool{New: func() any { return new(block) }}

// read returns the file's entries in [from, to), or the first block of them.
func (t *table) read(b *block, from, to int64) ([]entry, error) {
	if !t.checked.Load() {
		err := t.readBytes(b.bytes[:headerBytes], 0)
		if err == nil {
			err = t.format.check(t.file.path, b.bytes[:])
		}
		if err != nil {
			return nil, err
		}
		t.checked.Store(true)
	}
	entries, size := b.entries[:min(to-from, blockEntries)], int(t.entryBytes())
	if err := t.readBytes(b.bytes[:len(entries)*size], t.position(from)); err != nil {
		return nil, err
	}
	for i := range entries {
		data := b.bytes[i*size:][:size]
		if !sealed(data, t.seed+uint32(from)+uint32(i)) {
			return nil, damaged(t.file.path, t.position(from+int64(i)), "an entry has the wrong checksum")
		}
		for field := range t.format.fields {
			entries[i][field] = int64(be.Uint64(data[field*8:]))
		}
	}
	return entries, nil
}

func (t *table) readBytes(p []byte, position int64) error {
	err := vfs.ReadFull(&t.file, p, position)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return damaged(t.file.path, position, "the file is too short")
	}
	return err
}

// search counts the leading entries whose field is below bound, and returns the
// last of them. With an error it returns the best that it found.
func (v tableView) search(field int, bound int64) (n int64, last entry, err error) {
	below := func(entries []entry) int {
		return sort.Search(len(entries), func(i int) bool { return entries[i][field] >= bound })
	}
	if i := below(v.pending); i > 0 {
		return v.written + int64(i), v.pending[i-1], nil
	}
	b := blocks.Get().(*block)
	defer blocks.Put(b)
	for high := v.written; n < high; {
		from, to := n, high
		if high-n > blockEntries {
			from = (n + high) / 2
			to = from + 1
		}
		entries, err := v.table.read(b, from, to)
		if err != nil {
			return n, last, err
		}
		i := below(entries)
		if i > 0 {
			n, last = from+int64(i), entries[i-1]
		}
		if i < len(entries) {
			high = from + int64(i)
		}
	}
	return n, last, nil
}

// each visits the entries from number first on, until visit returns false.
func (v tableView) each(first int64, visit func(entry) bool) error {
	stop := func(e entry) bool { return !visit(e) }
	b := blocks.Get().(*block)
	defer blocks.Put(b)
	for first < v.written {
		entries, err := v.table.read(b, first, v.written)
		if err != nil || slices.ContainsFunc(entries, stop) {
			return err
		}
		first += int64(len(entries))
	}
	for _, e := range v.pending[first-v.written:] {
		if !visit(e) {
			break
		}
	}
	return nil
}
