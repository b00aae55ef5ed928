package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	rowBytes  = 24
	pageRows  = 128
	pageBytes = pageRows*rowBytes + crc32.Size
	// bulkPages are read at once by whatever goes through a whole run.
	bulkPages = 16
)

// ErrDamaged is matched by any error after which the index must be rebuilt.
var ErrDamaged = errors.New("the index is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// pageBuffers lends the memory in which pages are read, and new runs are written.
var pageBuffers = sync.Pool{New: func() any { return new([]byte) }}

// A Dir holds one partition's index. Files are open only while they are
// used, so thousands of partitions need no descriptors.
type Dir struct {
	FS   vfs.FS
	Path string
}

// RemoveAll deletes the index.
func (d Dir) RemoveAll() error { return d.FS.RemoveAll(d.Path) }

// A run is a file of sorted rows, which never changes once it is written. It is
// not fsynced: each page's checksum is seeded with the run's random name and the
// page's number, so whatever a power cut leaves in its place is noticed.
type run struct {
	name   uint64
	rows   int64
	fences []uint64 // the first word of each page, kept only for runs of id rows
}

func (r *run) fileName() string { return fmt.Sprintf("%016x.v%d", r.name, indexVersion) }

func (r *run) pages() int64 { return (r.rows + pageRows - 1) / pageRows }

func (r *run) checksum(page int64, rows []byte) uint32 {
	return crc32.Update(uint32(r.name)^uint32(r.name>>32)+uint32(page), castagnoli, rows)
}

func rowAt(page []byte, i int) Row {
	data := page[i*rowBytes:][:rowBytes]
	return Row{binary.BigEndian.Uint64(data), binary.BigEndian.Uint64(data[8:]), binary.BigEndian.Uint64(data[16:])}
}

// A runWriter makes a run from rows in order.
type runWriter struct {
	run
	dir     Dir
	fenced  bool
	buffer  []byte
	written int64 // bytes
}

func newRunWriter(dir Dir, fenced bool) *runWriter {
	return &runWriter{run: run{name: rand.Uint64()}, dir: dir, fenced: fenced}
}

func (w *runWriter) add(r Row) {
	if w.fenced && w.rows%pageRows == 0 {
		w.fences = append(w.fences, r.first)
	}
	data := binary.BigEndian.AppendUint64(w.buffer, r.first)
	data = binary.BigEndian.AppendUint64(data, r.second)
	w.buffer = binary.BigEndian.AppendUint64(data, r.third)
	w.rows++
	if w.rows%pageRows == 0 {
		w.seal()
	}
}

func (w *runWriter) seal() {
	rows := w.buffer[len(w.buffer)/pageBytes*pageBytes:]
	w.buffer = binary.BigEndian.AppendUint32(w.buffer, w.checksum(w.pages()-1, rows))
}

// write writes the pages that are full, and at the end of the run the last page too.
func (w *runWriter) write(end bool) error {
	size := len(w.buffer) / pageBytes * pageBytes
	if end && size < len(w.buffer) {
		w.seal()
		size = len(w.buffer)
	}
	if size == 0 {
		return nil
	}
	err := w.dir.writeAt(w.fileName(), w.buffer[:size], w.written)
	w.buffer, w.written = slices.Delete(w.buffer, 0, size), w.written+int64(size)
	return err
}

func (d Dir) writeAt(name string, data []byte, position int64) error {
	flag := os.O_RDWR | os.O_CREATE
	if position == 0 {
		if err := d.FS.MkdirAll(d.Path); err != nil {
			return err
		}
		flag |= os.O_TRUNC
	}
	f, err := d.FS.OpenFile(filepath.Join(d.Path, name), flag)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, position)
	return errors.Join(err, f.Close())
}

// remove leaves a file that it cannot delete for the next start.
func (d Dir) remove(name string) { _ = d.FS.Remove(filepath.Join(d.Path, name)) }

// A runReader reads pages, several at a time.
type runReader struct {
	*run
	file     vfs.File
	ahead    int64   // pages to read at once
	buffer   *[]byte // from pageBuffers
	first    int64   // the page that the buffer starts with
	verified int64
}

func (d Dir) open(r *run, ahead int64) (*runReader, error) {
	f, err := d.FS.OpenFile(filepath.Join(d.Path, r.fileName()), os.O_RDONLY)
	if err != nil && !errors.Is(err, syscall.EMFILE) {
		err = fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if err != nil {
		return nil, err
	}
	buffer := pageBuffers.Get().(*[]byte)
	*buffer = (*buffer)[:0]
	return &runReader{run: r, file: f, ahead: ahead, buffer: buffer, verified: -1}, nil
}

func (r *runReader) close() {
	_ = r.file.Close() // nothing was written
	pageBuffers.Put(r.buffer)
}

// page returns a page's rows, which are valid until the next call.
func (r *runReader) page(n int64) ([]byte, error) {
	if n < r.first || (n-r.first)*pageBytes >= int64(len(*r.buffer)) {
		size := int(min(r.ahead*pageBytes, r.rows*rowBytes+r.pages()*crc32.Size-n*pageBytes))
		*r.buffer, r.first, r.verified = resized(*r.buffer, size), n, -1
		if read, err := r.file.ReadAt(*r.buffer, n*pageBytes); read < size {
			return nil, fmt.Errorf("%w: reading %s: %w", ErrDamaged, r.fileName(), err)
		}
	}
	page := (*r.buffer)[(n-r.first)*pageBytes:]
	size := min(len(page), pageBytes) - crc32.Size
	if n != r.verified && r.checksum(n, page[:size]) != binary.BigEndian.Uint32(page[size:]) {
		return nil, fmt.Errorf("%w: page %d of %s has the wrong checksum", ErrDamaged, n, r.fileName())
	}
	r.verified = n
	return page[:size], nil
}

// find calls found with each id row that has a key's id and a lower offset. The
// keys are sorted, so it only goes forward, and reads no page that none can be on.
func (r *runReader) find(keys []Row, found func(Row)) (err error) {
	var rest []byte // of the page before next
	next := 0
	for _, key := range keys {
		for next < len(r.fences) && r.fences[next] < key.first {
			rest = nil
			if next+1 == len(r.fences) || r.fences[next+1] >= key.first {
				break
			}
			next++
		}
		for len(rest) > 0 || next < len(r.fences) && r.fences[next] <= key.first {
			if len(rest) == 0 {
				if rest, err = r.page(int64(next)); err != nil {
					return err
				}
				next++
			}
			if binary.BigEndian.Uint64(rest) >= key.first {
				if candidate := rowAt(rest, 0); !candidate.Less(key) {
					break
				} else if candidate.id() == key.id() {
					found(candidate)
				}
			}
			rest = rest[rowBytes:]
		}
	}
	return nil
}

// A cursor goes through a run's rows. A copy of a cursor continues from the same row.
type cursor struct {
	*run
	ahead []Row // read, and not yet skipped
	next  int64 // the number of the row after those
	// room, if not nil, is where every read goes. Such a cursor must not be copied.
	room *[]Row
}

// fill reads on if the cursor has no row in hand, and reports whether it has one.
func (c *cursor) fill(dir Dir, pages int64) (bool, error) {
	if len(c.ahead) > 0 || c.next == c.rows {
		return len(c.ahead) > 0, nil
	}
	reader, err := dir.open(c.run, pages)
	if err != nil {
		return false, err
	}
	defer reader.close()
	rows := int(min(pages*pageRows, c.rows-c.next))
	if c.room == nil {
		c.ahead = make([]Row, 0, rows)
	} else {
		*c.room = resized(*c.room, rows)
		c.ahead = (*c.room)[:0]
	}
	for ; pages > 0 && c.next < c.rows; pages-- {
		page, err := reader.page(c.next / pageRows)
		if err != nil {
			return false, err
		}
		for i := int(c.next % pageRows); i < len(page)/rowBytes; i++ {
			c.ahead, c.next = append(c.ahead, rowAt(page, i)), c.next+1
		}
	}
	return true, nil
}

// shrink forgets all that was read but the next row.
func (c *cursor) shrink() {
	kept := min(len(c.ahead), 1)
	c.ahead, c.next = slices.Clone(c.ahead[:kept]), c.next-int64(len(c.ahead)-kept)
}

// least returns the cursor whose next row is the least, or nil if all have ended.
func least(dir Dir, cursors []cursor, pages int64) (found *cursor, err error) {
	for i := range cursors {
		c := &cursors[i]
		if len(c.ahead) == 0 {
			if more, err := c.fill(dir, pages); err != nil {
				return nil, err
			} else if !more {
				continue
			}
		}
		if found == nil || c.ahead[0].Less(found.ahead[0]) {
			found = c
		}
	}
	return found, nil
}
