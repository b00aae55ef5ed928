package segment

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A row is one entry of a table. The table's kind says how many of the fields are stored.
type row [4]int64

// A Field is a column of a table.
type Field int

type tableKind struct {
	fileformat.Format
	fields int
}

var (
	indexTable   = &tableKind{fileformat.Format{Magic: "PAWLINDX", Oldest: 1, Version: 1}, 3}
	abortedTable = &tableKind{fileformat.Format{Magic: "PAWLABRT", Oldest: 1, Version: 1}, 4}
)

// A Table is a sorted list of rows. New rows wait in memory for a checkpoint. So an append writes to
// one file only, and a table's file describes only bytes that have been synced.
type Table struct {
	File    filecache.File
	Written int64 // how many rows are in the file
	pending []row // the rows after those; they are never changed in place

	kind          *tableKind
	seed          uint32 // ties each row's checksum to this segment
	headerChecked atomic.Bool
}

// A TableView is a table as it was at one moment.
type TableView struct {
	Table   *Table
	written int64
	pending []row
}

// View is called with the log's mutex held.
func (t *Table) View() TableView { return TableView{t, t.Written, t.pending} }

// WrittenView is View without the pending rows.
func (t *Table) WrittenView() TableView { return TableView{t, t.Written, nil} }

func (t *Table) len() int64 { return t.Written + int64(len(t.pending)) }

func (t *Table) rowBytes() int64 { return int64(t.kind.fields)*8 + fileformat.ChecksumBytes }

func (t *Table) position(i int64) int64 { return fileformat.HeaderBytes + i*t.rowBytes() }

// write stores rows from number first on.
func (t *Table) write(first int64, rows []row) error {
	data, at := make([]byte, 0, t.position(int64(len(rows)))), t.position(first)
	if first == 0 {
		data, at = append(data, t.kind.Header()...), 0
	}
	for i, r := range rows {
		from := len(data)
		for _, field := range r[:t.kind.fields] {
			data = binary.BigEndian.AppendUint64(data, uint64(field))
		}
		data = fileformat.AppendChecksum(data, from, t.seed+uint32(first)+uint32(i))
	}
	_, err := t.File.WriteAt(data, at)
	return err
}

// IsIndex tells the index, which can be rebuilt at little cost, from the aborted table.
func (v TableView) IsIndex() bool { return v.Table.kind == indexTable }

// WrittenBytes returns the size of the rows that are in the file.
func (v TableView) WrittenBytes() int64 { return v.written * v.Table.rowBytes() }

// HasPending reports whether some rows are only in memory.
func (v TableView) HasPending() bool { return len(v.pending) > 0 }

// WritePending writes the rows that are only in memory, without an fsync.
func (v TableView) WritePending() error { return v.Table.write(v.written, v.pending) }

// NoteWritten follows WritePending, with the log's mutex held.
func (v TableView) NoteWritten() {
	v.Table.Written += int64(len(v.pending))
	v.Table.pending = append([]row(nil), v.Table.pending[len(v.pending):]...)
}

// takeFirst makes the table the first n rows of another table that has the same file.
func (t *Table) takeFirst(n int64, of TableView) {
	t.Written = min(n, of.written)
	t.pending = slices.Clone(of.pending[:n-t.Written])
}

// TrimFile durably removes whatever follows the written rows, if there is a file. Writing over stale
// rows would not do: they have valid checksums, and could outlast new rows that are not synced.
func (t *Table) TrimFile() error {
	f := filecache.File{Cache: t.File.Cache, Path: t.File.Path}
	defer f.Close()
	size := int64(0)
	if t.Written > 0 {
		size = t.position(t.Written)
	}
	return vfs.Ignore(f.TruncateAndSync(size), fs.ErrNotExist)
}

// blockRows is how many rows are read at once.
const blockRows = 128

type block struct {
	bytes [blockRows * (len(row{})*8 + fileformat.ChecksumBytes)]byte
	rows  [blockRows]row
}

var blocks = sync.Pool{New: func() any { return new(block) }}

// read returns the file's rows in [from, to), or the first block of them.
func (t *Table) read(b *block, from, to int64) ([]row, error) {
	if !t.headerChecked.Load() {
		err := readFull(&t.File, b.bytes[:fileformat.HeaderBytes], 0, 0)
		if err == nil {
			err = t.kind.Check(t.File.Path, b.bytes[:])
		}
		if err != nil {
			return nil, err
		}
		t.headerChecked.Store(true)
	}
	rows, size := b.rows[:min(to-from, blockRows)], int(t.rowBytes())
	if err := readFull(&t.File, b.bytes[:len(rows)*size], t.position(from), t.position(from)); err != nil {
		return nil, err
	}
	for i := range rows {
		data := b.bytes[i*size:][:size]
		if !fileformat.ChecksumOK(data, t.seed+uint32(from)+uint32(i)) {
			return nil, fileformat.Damaged(t.File.Path, t.position(from+int64(i)), "an entry has the wrong checksum")
		}
		for field := range t.kind.fields {
			rows[i][field] = int64(binary.BigEndian.Uint64(data[field*8:]))
		}
	}
	return rows, nil
}

// readFull fills p from a position. It reports a file that is too short as damage at damagedAt.
func readFull(f *filecache.File, p []byte, position, damagedAt int64) error {
	return shortIsDamage(vfs.ReadFull(f, p, position), f.Path, damagedAt)
}

func shortIsDamage(err error, path string, damagedAt int64) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fileformat.Damaged(path, damagedAt, "the file is too short")
	}
	return err
}

// search counts the leading rows whose field is below bound, and returns the last of them. With an
// error it returns the best that it had found.
func (v TableView) search(field Field, bound int64) (n int64, last row, err error) {
	below := func(rows []row) int {
		return sort.Search(len(rows), func(i int) bool { return rows[i][field] >= bound })
	}
	if i := below(v.pending); i > 0 {
		return v.written + int64(i), v.pending[i-1], nil
	}
	b := blocks.Get().(*block)
	defer blocks.Put(b)
	for high := v.written; n < high; {
		from, to := n, high
		if high-n > blockRows {
			from = (n + high) / 2
			to = from + 1
		}
		rows, err := v.Table.read(b, from, to)
		if err != nil {
			return n, last, err
		}
		i := below(rows)
		if i > 0 {
			n, last = from+int64(i), rows[i-1]
		}
		if i < len(rows) {
			high = from + int64(i)
		}
	}
	return n, last, nil
}

// each visits the rows from number first on, until visit returns false.
func (v TableView) each(first int64, visit func(row) bool) error {
	stop := func(r row) bool { return !visit(r) }
	b := blocks.Get().(*block)
	defer blocks.Put(b)
	for first < v.written {
		rows, err := v.Table.read(b, first, v.written)
		if err != nil || slices.ContainsFunc(rows, stop) {
			return err
		}
		first += int64(len(rows))
	}
	for _, r := range v.pending[first-v.written:] {
		if !visit(r) {
			break
		}
	}
	return nil
}

// Verify reads the file's header and all its rows again.
func (v TableView) Verify() error {
	v.Table.headerChecked.Store(false)
	return v.each(0, func(row) bool { return true })
}
