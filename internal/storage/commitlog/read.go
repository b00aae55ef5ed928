package commitlog

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// The reader serves fetches, and lookups by offset and by time. It has no lock of its own, so no
// fsync holds it up. If a truncation overtakes a read, the read starts again.
type reader struct {
	state    *logState
	verifier *verifier
	tables   *tables

	// state.mu guards these.
	bookmarks         bookmarks
	followerBookmarks bookmarks // those past the high watermark, which consumers cannot crowd out
	// A Position whose offset is in (truncatedFrom, truncatedTo] may be from before a truncation.
	truncatedFrom, truncatedTo int64
}

// Read finds whole batches of one segment. They start with the batch that holds offset, or the next
// if compaction has removed that, and end by limit and within maxBytes. With atLeastOne, the first
// batch may exceed maxBytes. The limit must be a position that this log gave out.
//
// An offset outside [StartOffset, End] is OFFSET_OUT_OF_RANGE. A read that goes on from where a recent
// read ended, and that maxBytes does not shorten, does no I/O unless its bytes are unverified. A read
// stops before damage, and fails if it starts there.
func (rd *reader) Read(offset int64, limit Position, maxBytes int, atLeastOne bool) (Span, error) {
	st := rd.state
	for {
		r := segmentRead{offset: offset, limit: limit, truncations: st.truncations.Load()}
		if err := rd.renewLimit(&r); err != nil {
			return Span{}, err
		}
		if err := rd.beginRead(&r); errors.Is(err, errTruncated) {
			continue
		} else if err != nil {
			return Span{}, err
		} else if r.Segment == nil {
			return Span{Start: Position{offset, r.limit.Bytes}, NextOffset: offset}, nil
		}
		span, err := rd.finishRead(&r, int64(min(max(maxBytes, 0), math.MaxInt32)), atLeastOne)
		if err == nil && span.size > 0 {
			return span, nil
		}
		r.Release()
		if st.truncations.Load() != r.truncations {
			continue
		} else if err != nil || r.from < r.Size {
			return span, st.storageError("reading", err)
		}
		offset = r.Next // compaction left nothing in the rest of this segment
	}
}

// A segmentRead is one attempt at a Read, within one segment.
type segmentRead struct {
	offset      int64
	limit       Position
	truncations int64 // the log's count, when the attempt began
	segment.View
	from, to int64 // the positions of offset and limit in the segment, or unknown
}

var errTruncated = errors.New("the log has been truncated meanwhile")

// renewLimit looks the limit up again if, after a truncation, it may point into the middle of a batch.
func (rd *reader) renewLimit(r *segmentRead) (err error) {
	if r.truncations == 0 {
		return nil
	}
	rd.state.mu.Lock()
	stale := rd.truncatedFrom < r.limit.Offset && r.limit.Offset <= rd.truncatedTo
	rd.state.mu.Unlock()
	if stale {
		r.limit, err = rd.PositionAt(r.limit.Offset)
	}
	return err
}

// noteTruncation is called, with state.mu held, before the log's end moves to newEnd.
func (rd *reader) noteTruncation(newEnd int64) {
	if rd.state.truncations.Add(1) == 1 || newEnd > rd.truncatedTo {
		rd.truncatedFrom, rd.truncatedTo = newEnd, 0
	}
	rd.truncatedFrom, rd.truncatedTo = min(rd.truncatedFrom, newEnd), max(rd.truncatedTo, rd.state.end.Offset)
	rd.bookmarks.dropAfter(newEnd)
	rd.followerBookmarks.dropAfter(newEnd)
}

// beginRead fills in all that is known without I/O. It takes no view if there is nothing to read.
func (rd *reader) beginRead(r *segmentRead) error {
	st := rd.state
	st.mu.Lock()
	defer st.mu.Unlock()
	switch {
	case st.closed:
		return st.storageError("reading", filecache.ErrClosed)
	case st.truncations.Load() != r.truncations:
		return errTruncated
	case r.offset < st.start || r.offset > st.end.Offset:
		return st.outOfRange(r.offset)
	case r.limit.Offset >= st.end.Offset || r.offset == st.end.Offset:
		r.limit = st.end
	}
	if r.offset >= r.limit.Offset {
		if s := st.active(); r.offset == r.limit.Offset && r.offset > max(s.Base, st.start) {
			rd.bookmarks.add(bookmark{r.offset, s.Generation, r.limit.Bytes - s.StartBytes})
		}
		return nil
	}
	s := st.segmentsFrom(r.offset)[0]
	r.View, r.from, r.to = st.view(s), rd.findBookmark(r.offset, s), unknown
	if r.limit.Offset >= s.Next {
		r.to = s.Size
	} else if s.Base >= st.rewrittenTo {
		r.to = min(max(r.limit.Bytes-s.StartBytes, 0), s.Size)
	}
	return nil
}

func (rd *reader) finishRead(r *segmentRead, maxBytes int64, atLeastOne bool) (span Span, err error) {
	if r.from, err = rd.orFind(r.from, &r.View, r.offset); err != nil {
		return Span{}, err
	}
	if r.to, err = rd.orFind(r.to, &r.View, r.limit.Offset); err != nil {
		return Span{}, err
	}
	span = Span{Start: Position{r.offset, r.StartBytes + r.from}, NextOffset: r.offset}
	end := segment.Boundary{Offset: min(r.limit.Offset, r.Next), Position: r.to}
	if r.to-r.from > maxBytes && maxBytes < batch.HeaderSize && !atLeastOne {
		return span, nil
	}
	if end, err = rd.stopAtDamage(r, end, maxBytes); err != nil {
		return Span{}, err
	}
	if r.to-r.from > maxBytes {
		if end, err = rd.lastBoundary(r, r.from+maxBytes, atLeastOne); err != nil {
			return Span{}, err
		}
	}
	st := rd.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.truncations.Load() != r.truncations {
		return Span{}, errTruncated
	}
	if end.Position > r.from {
		invariant.Check(end.Position <= r.Size, "a read ends within its segment")
		span.NextOffset = end.Offset
		span.log, span.segment, span.position, span.size = &st.directory, r.Segment, r.from, end.Position-r.from
		rd.bookmarks.add(bookmark{end.Offset, r.Generation, end.Position})
		if end.Offset > st.highWatermark {
			rd.followerBookmarks.add(bookmark{end.Offset, r.Generation, end.Position})
		}
	}
	return span, nil
}

// orFind returns position if it is known, and otherwise looks up where offset is.
func (rd *reader) orFind(position int64, v *segment.View, offset int64) (int64, error) {
	if position != unknown {
		return position, nil
	}
	found, err := rd.tables.find(v, offset)
	return found.Position, err
}

// stopAtDamage verifies what the read may return, and ends it before the first damaged batch. If that
// is the very first batch, it returns the damage.
func (rd *reader) stopAtDamage(r *segmentRead, end segment.Boundary, maxBytes int64) (segment.Boundary, error) {
	if r.from >= r.Size {
		return end, nil
	}
	first, err := rd.verifier.Check(&r.View, r.from, r.from+max(min(r.to-r.from, maxBytes+1), 1))
	switch {
	case err != nil || first.Damage == nil || first.From.Position > r.to:
		return end, err
	case first.From.Position <= r.from:
		return end, first.Damage
	}
	r.to = first.From.Position
	return segment.Boundary{Offset: min(end.Offset, first.From.Offset), Position: r.to}, nil
}

// longReadBytes is the length from which a read may end at an index row, a few kilobytes short of its limit.
const longReadBytes = 256 << 10

// lastBoundary returns the last boundary between batches at or before position, or for a long read the last
// that the index has. Reading headers far ahead of what has been sent would break the kernel's read-ahead.
func (rd *reader) lastBoundary(r *segmentRead, position int64, atLeastOne bool) (segment.Boundary, error) {
	from, err := rd.tables.seek(&r.View, segment.ByPosition, position+1)
	if err != nil || from.Position-r.from >= longReadBytes {
		return from, err
	}
	scan := r.ScanHeaders(max(from.Position, r.from), r.to)
	defer scan.Close()
	for scan.Next() {
		if scan.After() <= position {
			continue
		} else if scan.At == r.from && atLeastOne {
			return segment.Boundary{Offset: scan.Batch.LastOffset() + 1, Position: scan.After()}, nil
		}
		return segment.Boundary{Offset: scan.Batch.BaseOffset(), Position: scan.At}, nil
	}
	return segment.Boundary{}, scan.Err
}

// findBookmark returns the position of offset in s, which holds it, or unknown. The caller holds state.mu.
func (rd *reader) findBookmark(offset int64, s *segment.Segment) int64 {
	if offset == s.Base {
		return 0
	}
	if position := rd.bookmarks.find(offset, s.Generation); position != unknown {
		return position
	}
	return rd.followerBookmarks.find(offset, s.Generation)
}

const maxBookmarks = 32

// bookmarks are the places where the latest reads ended, and so where the next are likely to start.
// With them, a consumer that keeps up never uses the index.
type bookmarks []bookmark

// A bookmark is the position of an offset in one generation of the segment that holds it.
type bookmark struct{ offset, generation, position int64 }

func (bs bookmarks) find(offset, generation int64) int64 {
	for _, b := range slices.Backward(bs) {
		if b.offset == offset && b.generation == generation {
			return b.position
		}
	}
	return unknown
}

func (bs *bookmarks) add(b bookmark) {
	if bs.find(b.offset, b.generation) != unknown {
		return
	}
	if len(*bs) == maxBookmarks {
		*bs = slices.Delete(*bs, 0, 1)
	}
	*bs = append(*bs, b)
}

func (bs *bookmarks) dropAfter(offset int64) {
	*bs = slices.DeleteFunc(*bs, func(b bookmark) bool { return b.offset > offset })
}

// Span is a run of whole batches in a segment's file. Until Release it keeps retention and compaction
// from deleting them, but it holds no file descriptor. Reading it fails once its log is removed or
// closed, or its segment is truncated. The zero Span is empty.
type Span struct {
	// Start is where the read began, even if it found nothing.
	Start Position
	// NextOffset is past the last record, and not past any record that follows.
	NextOffset int64

	log            *directory
	segment        *segment.Segment
	position, size int64
}

// Len returns the size in bytes.
func (s Span) Len() int { return int(s.size) }

// WriteTo writes the batches to w, with sendfile if w is a *net.TCPConn.
func (s Span) WriteTo(w io.Writer) (int64, error) {
	if s.size == 0 {
		return 0, nil
	}
	n, err := s.segment.Data.Send(w, s.position, s.size)
	if err != nil {
		return n, fmt.Errorf("sending from log %q: %w", s.log.name, err)
	}
	return n, nil
}

// AppendTo appends the batches to dst.
func (s Span) AppendTo(dst []byte) ([]byte, error) {
	if s.size == 0 {
		return dst, nil
	}
	grown := slices.Grow(dst, s.Len())[:len(dst)+s.Len()]
	if err := s.segment.Data.ReadFull(grown[len(dst):], s.position); err != nil {
		return dst, s.log.storageError("reading", err)
	}
	return grown, nil
}

// Release empties the span, and lets a later Maintain delete its segment. Of a span and its copies,
// release only one.
func (s *Span) Release() {
	if s.size > 0 {
		s.segment.Release()
		s.log, s.segment, s.size = nil, nil, 0
	}
}
