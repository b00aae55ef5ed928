package commitlog

import (
	"errors"
	"math"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// Read finds whole batches of one segment: from the one that holds offset, or the
// next if compaction has removed that, up to limit and within maxBytes. With
// atLeastOne, the first batch may exceed maxBytes. The limit must be a position
// that this log gave out.
//
// An offset outside [StartOffset, End] is OFFSET_OUT_OF_RANGE. A read that goes on
// from where a recent one ended, and that maxBytes does not cut, does no I/O, unless
// its bytes have yet to be checked. It stops before damage, and fails if it starts there.
func (l *Log) Read(offset int64, limit Position, maxBytes int, atLeastOne bool) (Span, error) {
	for {
		r := reading{offset: offset, limit: limit, cuts: l.cuts.Load()}
		if err := l.renewLimit(&r); err != nil {
			return Span{}, err
		}
		if err := l.beginRead(&r); errors.Is(err, errCut) {
			continue
		} else if err != nil {
			return Span{}, err
		} else if r.segment == nil {
			return Span{Start: Position{offset, r.limit.Bytes}, NextOffset: offset}, nil
		}
		span, err := l.finishRead(&r, int64(min(max(maxBytes, 0), math.MaxInt32)), atLeastOne)
		if err == nil && span.size > 0 {
			return span, nil
		}
		r.release()
		if l.cuts.Load() != r.cuts {
			continue
		} else if err != nil || r.from < r.size {
			return span, l.storageError("reading", err)
		}
		offset = r.next // compaction left nothing in the rest of this segment
	}
}

// A reading is a Read within one segment.
type reading struct {
	offset int64
	limit  Position
	cuts   int64 // the log's, when the reading began
	view
	startBytes int64
	from, to   int64 // where offset and limit fall in the segment, if known
}

// errCut makes a Read start again.
var errCut = errors.New("the log has been truncated meanwhile")

// renewLimit looks the limit up again if a cut may have moved it into a batch.
func (l *Log) renewLimit(r *reading) (err error) {
	if r.cuts == 0 {
		return nil
	}
	l.mu.Lock()
	doubtful := l.recut.base < r.limit.Offset && r.limit.Offset <= l.recut.next
	l.mu.Unlock()
	if doubtful {
		r.limit, err = l.PositionAt(r.limit.Offset)
	}
	return err
}

// beginRead fills in all that is known without I/O. It takes no view if there is
// nothing to read.
func (l *Log) beginRead(r *reading) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return l.storageError("reading", errClosed)
	} else if l.cuts.Load() != r.cuts {
		return errCut
	} else if r.offset < l.start || r.offset > l.end.Offset {
		return l.outOfRange(r.offset)
	}
	if r.limit.Offset >= l.end.Offset || r.offset == l.end.Offset {
		r.limit = l.end
	}
	if r.offset >= r.limit.Offset {
		if s := l.active(); r.offset == r.limit.Offset && r.offset > max(s.base, l.start) {
			l.bookmarks.add(bookmark{r.offset, s.generation, r.limit.Bytes - s.startBytes})
		}
		return nil
	}
	s := l.segmentsFrom(r.offset)[0]
	r.view, r.startBytes = s.view(), s.startBytes
	r.from = l.findBookmark(r.offset, s)
	switch {
	case r.limit.Offset >= s.next:
		r.to = s.size
	case s.base >= l.rewrittenTo:
		r.to = min(max(r.limit.Bytes-s.startBytes, 0), s.size)
	default:
		r.to = unknown
	}
	return nil
}

func (l *Log) outOfRange(offset int64) error {
	return errcode.Errorf(kerr.OffsetOutOfRange,
		"offset %d is outside log %q, which runs from %d to %d", offset, l.name, l.start, l.end.Offset)
}

func (l *Log) finishRead(r *reading, maxBytes int64, atLeastOne bool) (span Span, err error) {
	if r.from == unknown {
		if r.from, err = l.locate(&r.view, r.offset); err != nil {
			return Span{}, err
		}
	}
	if r.to == unknown {
		if r.to, err = l.locate(&r.view, r.limit.Offset); err != nil {
			return Span{}, err
		}
	}
	span = Span{Start: Position{r.offset, r.startBytes + r.from}, NextOffset: r.offset}
	end := bookmark{min(r.limit.Offset, r.next), r.generation, r.to}
	if r.to-r.from > maxBytes && maxBytes < batch.HeaderSize && !atLeastOne {
		return span, nil
	}
	if end, err = r.stopAtDamage(end, maxBytes); err != nil {
		return Span{}, err
	}
	if r.to-r.from > maxBytes {
		if end, err = l.cut(r, r.from+maxBytes, atLeastOne); err != nil {
			return Span{}, err
		}
	}
	if end.position > r.from {
		span.NextOffset = end.offset
		span.log, span.segment, span.position, span.size = l, r.segment, r.from, end.position-r.from
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cuts.Load() != r.cuts {
		return Span{}, errCut
	}
	if span.size > 0 {
		l.bookmarks.add(end)
		if end.offset > l.highWatermark {
			l.frontier.add(end)
		}
	}
	return span, nil
}

// stopAtDamage checks what the reading may return, and brings its end forward to the
// first damaged batch. If that is the very first, it returns the damage.
func (r *reading) stopAtDamage(end bookmark, maxBytes int64) (bookmark, error) {
	if r.from >= r.size {
		return end, nil
	}
	first, err := r.check(r.from, r.from+max(min(r.to-r.from, maxBytes+1), 1))
	switch {
	case err != nil || first.damage == nil || first.from.position > r.to:
		return end, err
	case first.from.position <= r.from:
		return end, first.damage
	}
	r.to = first.from.position
	return bookmark{min(end.offset, first.from.offset), r.generation, r.to}, nil
}

// locate returns the position of the first batch that ends at or after offset.
func (l *Log) locate(v *view, offset int64) (int64, error) {
	from, err := l.seek(v, indexOffset, offset+1)
	if err != nil {
		return 0, err
	}
	found, err := v.boundary(from, offset)
	return found.position, err
}

// boundary scans from a position for the first batch that ends at or after offset.
// The bookmark's offset is that batch's base, if that is lower. A damaged range counts
// as one batch.
func (v *view) boundary(from, offset int64) (bookmark, error) {
	scan := v.scanHeaders(from, v.size)
	defer scan.close()
	for scan.skipTo = offset; scan.next(); {
		if scan.batch.LastOffset() >= offset {
			offset = min(offset, scan.batch.BaseOffset())
			break
		}
	}
	if damage := scan.met; damage.damage != nil {
		return bookmark{min(offset, damage.from.offset), v.generation, damage.from.position}, nil
	}
	return bookmark{offset, v.generation, scan.at}, scan.err
}

// cut returns the last boundary between batches at or before position.
func (l *Log) cut(r *reading, position int64, atLeastOne bool) (bookmark, error) {
	from, err := l.seek(&r.view, indexPosition, position+1)
	if err != nil {
		return bookmark{}, err
	}
	scan := r.scanHeaders(max(from, r.from), r.to)
	defer scan.close()
	for scan.next() {
		if scan.after() <= position {
			continue
		}
		if scan.at == r.from && atLeastOne {
			return bookmark{scan.batch.LastOffset() + 1, r.generation, scan.after()}, nil
		}
		return bookmark{scan.batch.BaseOffset(), r.generation, scan.at}, nil
	}
	return bookmark{}, scan.err
}
