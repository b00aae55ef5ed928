package commitlog

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// The endings of the files in a log's directory.
const (
	dataSuffix       = ".log"
	indexSuffix      = ".idx"
	abortedSuffix    = ".aborted"
	unfinishedSuffix = ".compacting"
	startSuffix      = ".start"
)

// An extent is the range of offsets that a segment stands for.
type extent struct {
	base, next int64
	generation int64 // 0 as appended; counts up as compaction writes segments
}

// stem returns the name of the segment's files, without the ending.
func (e extent) stem() string {
	if e.generation == 0 {
		return fmt.Sprintf("%020d", e.base)
	}
	return fmt.Sprintf("%020d-%020d-%d", e.base, e.next, e.generation)
}

func parseStem(stem string) (e extent, ok bool) {
	var numbers [3]int64
	for i, part := range strings.SplitN(stem, "-", len(numbers)) {
		n, err := strconv.ParseUint(part, 10, offsetBits)
		if err != nil {
			return e, false
		}
		numbers[i] = int64(n)
	}
	e = extent{numbers[0], max(numbers[0], numbers[1]), numbers[2]}
	return e, e.stem() == stem
}

// A segment is a file of batches, and the tables that describe it. Its fields
// are under the log's mu.
type segment struct {
	extent
	size         int64
	maxTimestamp int64 // of its records
	firstTime    int64 // the first batch's timestamp, or else when it was appended
	appendedAt   int64 // when the last batch was; unknown after a crash
	indexedAt    int64 // the position of the last batch in the index
	// Each transaction in the aborted table lies in [abortedFrom, abortedTo].
	abortedFrom, abortedTo int64

	// afterLast is the offset after its last batch, while a compacted segment is written.
	afterLast  int64
	startBytes int64 // Position.Bytes at its first byte
	syncedSize int64
	copiedSize int64 // from syncedSize up to here, its bytes are durable in the redo file
	hasEmptied bool  // of the batches that are in no doubt, some have no records
	linked     bool  // its directory entry is durable
	obsoleteAt int64 // the log's version that must be saved before it is deleted

	log            *Log
	doubts         doubts
	data           file
	index, aborted table
	holds          atomic.Int32 // by readers; taken under mu
}

func (l *Log) newSegment(e extent) *segment {
	s := &segment{extent: e, maxTimestamp: unknown, firstTime: unknown, appendedAt: unknown, abortedFrom: never}
	l.attach(s)
	s.data.create = true
	return s
}

// attach gives a segment its files.
func (l *Log) attach(s *segment) {
	s.log = l
	stem := s.stem()
	path, cache := filepath.Join(l.dir, stem), l.store.files
	seed := crc32.Checksum([]byte(stem), castagnoli)
	s.data = file{cache: cache, path: path + dataSuffix, lax: !l.syncs()}
	s.index.file = file{cache: cache, path: path + indexSuffix, create: true, lax: true}
	s.aborted.file = file{cache: cache, path: path + abortedSuffix, create: true}
	s.index.format, s.aborted.format = indexFormat, abortedFormat
	s.index.seed, s.aborted.seed = seed, seed
}

// add accounts for a batch that was written at the segment's end. It needs only
// the header.
func (s *segment) add(b batch.Batch, indexIntervalBytes, now int64) {
	if s.usage().indexes(b, indexIntervalBytes) {
		s.index.pending = append(s.index.pending, entry{b.BaseOffset(), s.size, s.maxTimestamp})
		s.indexedAt = s.size
	}
	if b.Count() > 0 {
		s.maxTimestamp = max(s.maxTimestamp, b.MaxTimestamp())
	} else {
		s.hasEmptied = true
	}
	if s.firstTime == unknown {
		s.firstTime = timeOf(b, now)
	}
	s.next, s.afterLast = max(s.next, b.LastOffset()+1), b.LastOffset()+1
	s.size += int64(b.Size())
	s.appendedAt = now
}

func timeOf(b batch.Batch, now int64) int64 {
	if b.MaxTimestamp() < 0 {
		return now
	}
	return b.MaxTimestamp()
}

func (s *segment) files() [3]*file { return [3]*file{&s.index.file, &s.aborted.file, &s.data} }

func (s *segment) close() {
	for _, f := range s.files() {
		f.close()
	}
}

func (s *segment) delete() error {
	s.close()
	for _, f := range s.files() {
		if err := f.cache.fs.Remove(f.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// A view is a segment as it was at one moment, to be read without mu. The files
// stay on disk until release.
type view struct {
	segment *segment
	extent
	size           int64
	index, aborted tableView
	ofOpenLog      bool // whose doubts and start offset apply
	logStart       int64
}

// view is called with the log's mu held.
func (s *segment) view() view {
	s.holds.Add(1)
	return view{s, s.extent, s.size, s.index.view(), s.aborted.view(), true, s.log.start}
}

func (v *view) release() { v.segment.holds.Add(-1) }
