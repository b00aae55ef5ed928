// Package segment owns one segment of a log: its file of batches, its index and its table of aborted
// transactions. It reads, rewrites and rebuilds them, and finds where they are damaged.
//
// It takes no lock. The log's mutex guards a Segment's fields, and a View is a copy of them that can
// be read without it. Of Pawl's packages it may import vfs, batch, filecache, fileformat, producer
// and invariant.
package segment

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	unknown = -1
	never   = math.MaxInt64

	// OffsetBits limits offsets, so that no sum of an offset and a count overflows.
	OffsetBits = 62
)

// The endings of the files in a log's directory.
const (
	DataSuffix       = ".log"
	IndexSuffix      = ".idx"
	AbortedSuffix    = ".aborted"
	unfinishedSuffix = ".compacting"
	StartSuffix      = ".start" // an empty file that is named after the log start offset
)

// An Extent is the offsets [Base, Next) that a segment stands for. It names the segment's files.
type Extent struct {
	Base, Next int64
	Generation int64 // 0 for a segment as it was appended; it counts up as segments are rewritten
}

// FileName returns the name of the file with that ending.
func (e Extent) FileName(suffix string) string {
	if e.Generation == 0 {
		return fmt.Sprintf("%020d%s", e.Base, suffix)
	}
	return fmt.Sprintf("%020d-%020d-%d%s", e.Base, e.Next, e.Generation, suffix)
}

// ParseFileName is the inverse of FileName.
func ParseFileName(name string) (e Extent, suffix string, ok bool) {
	suffix = filepath.Ext(name)
	var numbers [3]int64
	for i, part := range strings.SplitN(strings.TrimSuffix(name, suffix), "-", len(numbers)) {
		n, err := strconv.ParseUint(part, 10, OffsetBits)
		if err != nil {
			return e, "", false
		}
		numbers[i] = int64(n)
	}
	e = Extent{numbers[0], max(numbers[0], numbers[1]), numbers[2]}
	known := []string{DataSuffix, IndexSuffix, AbortedSuffix, unfinishedSuffix, StartSuffix}
	return e, suffix, e.FileName(suffix) == name && slices.Contains(known, suffix)
}

// A Segment is a file of batches, and the tables that describe it.
type Segment struct {
	// A checkpoint records these.
	Extent
	Size         int64
	MaxTimestamp int64 // of its records
	FirstTime    int64 // the first batch's timestamp, or else when that batch was appended
	AppendedAt   int64 // when the last batch was appended; -1 after a crash
	indexedAt    int64 // the position of the last batch in the index
	// Each transaction in the aborted table lies in [AbortedFrom, AbortedTo].
	AbortedFrom, AbortedTo int64

	StartBytes int64 // how many bytes the log had before it
	SyncedSize int64
	NameSynced bool  // its directory entry is durable
	HasEmptied bool  // some of its verified batches have no records
	ObsoleteAt int64 // the log's version that must be checkpointed before it is deleted
	Suspect    Ranges

	Data           *filecache.Buffered
	Index, Aborted Table
	afterLast      int64        // the offset after its last batch, while a compacted segment is written
	readers        atomic.Int32 // views that are not released
}

// New returns an empty segment in dir. Its first write creates its file.
func New(files *filecache.Cache, dir string, e Extent) *Segment {
	s := &Segment{Extent: e, MaxTimestamp: unknown, FirstTime: unknown, AppendedAt: unknown, AbortedFrom: never}
	s.Attach(files, dir)
	s.Data.Create = true
	if e.Generation > 0 {
		s.afterLast = unknown // so that the first batch gets an index row, which says that every gap has one
	}
	return s
}

// Attach gives a decoded segment its files.
func (s *Segment) Attach(files *filecache.Cache, dir string) {
	name := s.FileName("")
	path, seed := filepath.Join(dir, name), fileformat.Checksum(0, []byte(name))
	s.Data = filecache.NewBuffered(files, path+DataSuffix)
	s.Index.File = filecache.File{Cache: files, Path: path + IndexSuffix, Create: true, CloseUnsynced: true}
	s.Aborted.File = filecache.File{Cache: files, Path: path + AbortedSuffix, Create: true}
	s.Index.kind, s.Aborted.kind = indexTable, abortedTable
	s.Index.seed, s.Aborted.seed = seed, seed
}

// Code encodes or decodes what a checkpoint records of the segment.
func (s *Segment) Code(c *fileformat.Codec) {
	indexed, aborted := s.Index.len(), s.Aborted.len()
	fileformat.Ints(c, &s.Base, &s.Next, &s.Generation, &s.Size, &s.MaxTimestamp, &s.FirstTime, &s.AppendedAt,
		&s.indexedAt, &indexed, &s.AbortedFrom, &s.AbortedTo, &aborted)
	if c.Decoding {
		s.Index.Written, s.Aborted.Written = indexed, aborted
		c.Require(0 <= s.Base && s.Base <= s.Next && min(s.Generation, indexed, aborted) >= 0)
		c.Require(max(indexed, aborted) <= s.Size)
	}
}

// Usage is what decides whether a segment has room for another batch.
type Usage struct{ Size, IndexRows, FirstTime, indexedAt, nextOffset int64 }

// Usage returns the usage so far.
func (s *Segment) Usage() Usage {
	u := Usage{s.Size, s.Index.len(), s.FirstTime, s.indexedAt, s.Next}
	if s.Generation > 0 {
		u.nextOffset = s.afterLast
	}
	return u
}

// Add counts one more batch, and reports whether the batch gets a row in the index. A batch that
// follows a gap always does, because nothing else could confirm its base offset.
func (u *Usage) Add(b batch.Batch, indexIntervalBytes, now int64) (indexed bool) {
	indexed = u.Size-u.indexedAt >= indexIntervalBytes || b.BaseOffset() != u.nextOffset
	if indexed {
		u.IndexRows, u.indexedAt = u.IndexRows+1, u.Size
	}
	if u.FirstTime == unknown {
		u.FirstTime = TimeOf(b, now)
	}
	u.Size, u.nextOffset = u.Size+int64(b.Size()), b.LastOffset()+1
	return indexed
}

// TimeOf returns a batch's greatest timestamp, or now if it has none.
func TimeOf(b batch.Batch, now int64) int64 {
	if b.MaxTimestamp() < 0 {
		return now
	}
	return b.MaxTimestamp()
}

// Add accounts for a batch that was written at the segment's end. It needs only the header.
func (s *Segment) Add(b batch.Batch, indexIntervalBytes, now int64) {
	u := s.Usage()
	if u.Add(b, indexIntervalBytes, now) {
		s.Index.pending = append(s.Index.pending, row{b.BaseOffset(), s.Size, s.MaxTimestamp})
	}
	if b.Count() > 0 {
		s.MaxTimestamp = max(s.MaxTimestamp, b.MaxTimestamp())
	} else {
		s.HasEmptied = true
	}
	s.Size, s.indexedAt, s.FirstTime, s.AppendedAt = u.Size, u.indexedAt, u.FirstTime, now
	s.Next, s.afterLast = max(s.Next, u.nextOffset), u.nextOffset
}

// Files returns the segment's files, in the order in which they are deleted.
func (s *Segment) Files() [3]*filecache.File {
	return [3]*filecache.File{&s.Index.File, &s.Aborted.File, &s.Data.File}
}

// Close closes the files for good, without an fsync.
func (s *Segment) Close() {
	s.Index.File.Close()
	s.Aborted.File.Close()
	s.Data.Close()
}

// Delete closes and removes the files.
func (s *Segment) Delete() error {
	s.Close()
	for _, f := range s.Files() {
		if err := vfs.Ignore(f.Cache.FS.Remove(f.Path), fs.ErrNotExist); err != nil {
			return err
		}
	}
	return nil
}

// A View is a segment as it was at one moment. The files stay on disk until Release.
type View struct {
	Segment *Segment
	Extent
	Size, StartBytes int64
	Index, Aborted   TableView
	// These two are set only in an open log.
	Checker  Checker
	LogStart int64
}

// A Checker verifies the suspect bytes of an open log's segments before a Scanner relies on them.
type Checker interface {
	// Check verifies the batches that start in bytes [from, to), up to the first damage. It returns
	// the first suspect range that ends after from, which is damage if it starts before to. If there
	// is none, it returns an empty range at the view's end.
	Check(v *View, from, to int64) (Range, error)
	// Recheck verifies the batches that start in bytes [from, to), even if they are not suspect.
	Recheck(v *View, from, to int64) error
}

// View is called with the log's mutex held.
func (s *Segment) View(checker Checker, logStart int64) View {
	s.readers.Add(1)
	return View{s, s.Extent, s.Size, s.StartBytes, s.Index.View(), s.Aborted.View(), checker, logStart}
}

// Release ends one View of the segment.
func (s *Segment) Release() { invariant.Check(s.readers.Add(-1) >= 0, "a view is released only once") }

// HasReaders reports whether a View has yet to be released.
func (s *Segment) HasReaders() bool { return s.readers.Load() > 0 }

// Release ends the view.
func (v *View) Release() { v.Segment.Release() }

// Start returns the boundary before the first batch.
func (v *View) Start() Boundary { return Boundary{Offset: v.Base} }

const (
	writerBufferBytes = 256 << 10
	// maxPendingRows bounds a Writer's memory, since every batch may follow a gap and need an index row.
	maxPendingRows = 8192
)

// A Writer writes a new generation of a segment under a temporary name.
type Writer struct {
	Segment            *Segment
	indexIntervalBytes int64
	file               filecache.File
	buffer             []byte
}

// NewWriter returns a Writer that fills the empty segment s.
func NewWriter(s *Segment, indexIntervalBytes int64) *Writer {
	path := strings.TrimSuffix(s.Data.Path, DataSuffix) + unfinishedSuffix
	file := filecache.File{Cache: s.Data.Cache, Path: path, Create: true}
	return &Writer{Segment: s, indexIntervalBytes: indexIntervalBytes, file: file}
}

// Add appends a batch.
func (w *Writer) Add(b batch.Batch) error {
	w.Segment.Add(b, w.indexIntervalBytes, unknown)
	w.buffer = append(w.buffer, b...)
	if len(w.buffer) < writerBufferBytes {
		return nil
	}
	return w.drain()
}

func (w *Writer) drain() error {
	_, err := w.file.WriteAt(w.buffer, w.Segment.Size-int64(len(w.buffer)))
	w.buffer = w.buffer[:0]
	if index := w.Segment.Index.View(); err == nil && len(index.pending) >= maxPendingRows {
		err = index.WritePending()
		index.NoteWritten()
	}
	return err
}

// Finish syncs the file and gives it its real name. The caller must sync the directory.
func (w *Writer) Finish() error {
	if err := w.drain(); err != nil {
		return err
	}
	if err := w.file.Sync(); err != nil {
		return err
	}
	w.file.Close()
	s := w.Segment
	s.SyncedSize, s.NameSynced, s.Data.Create = s.Size, true, false
	return w.file.Cache.FS.Rename(w.file.Path, s.Data.Path)
}

// Discard removes what was written. Recovery removes whatever it cannot.
func (w *Writer) Discard() {
	w.file.Close()
	_ = errors.Join(w.file.Cache.FS.Remove(w.file.Path), w.Segment.Delete())
}
