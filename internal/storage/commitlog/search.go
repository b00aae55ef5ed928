package commitlog

import (
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// retryIfTruncated runs a lookup until no truncation has overtaken it.
func retryIfTruncated[T any](st *logState, doing string, lookup func() (T, error)) (T, error) {
	for {
		truncations := st.truncations.Load()
		result, err := lookup()
		if st.truncations.Load() == truncations {
			return result, st.storageError(doing, err)
		}
	}
}

// PositionAt returns the last place between batches at or before offset, within [StartOffset, End].
// It does no I/O for an offset at which a recent Read or AppendReplicated ended.
func (rd *reader) PositionAt(offset int64) (Position, error) {
	return retryIfTruncated(rd.state, "finding an offset in", func() (Position, error) { return rd.positionAt(offset) })
}

func (rd *reader) positionAt(offset int64) (Position, error) {
	st := rd.state
	st.mu.Lock()
	offset = max(offset, st.start)
	if offset >= st.end.Offset {
		defer st.mu.Unlock()
		return st.end, nil
	}
	s := st.segmentsFrom(offset)[0]
	if known := rd.findBookmark(offset, s); known != unknown {
		defer st.mu.Unlock()
		return Position{offset, s.StartBytes + known}, nil
	}
	v := st.view(s)
	st.mu.Unlock()
	defer v.Release()
	found, err := rd.tables.find(&v, offset)
	return Position{max(found.Offset, v.LogStart), v.StartBytes + found.Position}, err
}

// AbortedTxn is a transaction whose records a read_committed consumer must skip.
type AbortedTxn struct{ ProducerID, FirstOffset int64 }

// Aborted returns the aborted transactions that overlap offsets [from, to), in the order of their
// markers. Call it before releasing the Span that it is for. It is OFFSET_OUT_OF_RANGE if from has
// been deleted meanwhile.
func (rd *reader) Aborted(from, to int64) ([]AbortedTxn, error) {
	found, err := retryIfTruncated(rd.state, "reading the aborted transactions of", func() (found []AbortedTxn, err error) {
		err = rd.tables.eachAbort(from, to, func(a producer.Abort) {
			found = append(found, AbortedTxn{a.ProducerID, a.FirstOffset})
		})
		return found, err
	})
	if err != nil {
		return nil, err
	}
	rd.state.mu.Lock()
	defer rd.state.mu.Unlock()
	if from < rd.state.start {
		return nil, rd.state.outOfRange(from)
	}
	return found, nil
}

// SkipEmptied steps over batches that compaction has emptied, because some clients ask for the same
// offset for ever if an answer has no record. It returns the first offset of a batch with records from
// the span's start on, or that start if there is none below limit. It does no I/O for a segment that
// has no emptied batch.
func (rd *reader) SkipEmptied(span Span, limit Position) (offset int64, err error) {
	rd.state.mu.Lock()
	hasEmptied := span.size > 0 && span.segment.HasEmptied
	rd.state.mu.Unlock()
	if !hasEmptied {
		return span.Start.Offset, nil
	}
	offset, err = retryIfTruncated(rd.state, "reading", func() (int64, error) {
		return rd.firstWithRecords(span.Start.Offset, limit.Offset)
	})
	return max(offset, span.Start.Offset), err
}

// firstWithRecords returns the least offset in [from, to) of a batch that has records, or unknown.
func (rd *reader) firstWithRecords(from, to int64) (offset int64, err error) {
	offset = unknown
	for from < to && offset == unknown && err == nil {
		v, ok := rd.state.viewAt(from)
		if !ok {
			break
		}
		offset, err = rd.firstWithRecordsIn(&v, from, to)
		v.Release()
		from = v.Next
	}
	return offset, err
}

func (rd *reader) firstWithRecordsIn(v *segment.View, from, to int64) (int64, error) {
	start, err := rd.tables.find(v, from)
	if err != nil {
		return unknown, err
	}
	scan := v.ScanHeaders(start.Position, v.Size)
	defer scan.Close()
	for scan.Next() && scan.Batch.LastOffset() < to {
		if scan.Batch.Count() > 0 {
			return max(from, scan.Batch.BaseOffset()), nil
		}
	}
	return unknown, scan.Err
}

// Found is a record that a search by time found.
type Found struct {
	Offset, Timestamp int64
	LeaderEpoch       int32
}

// OffsetForTime returns the first record whose timestamp is ts or later. It searches up to the log's
// end, whatever the high watermark.
func (rd *reader) OffsetForTime(ts int64) (Found, bool, error) {
	return rd.search(func() (*Found, error) { return rd.firstAtOrAfter(ts) })
}

// MaxTime returns the first of the records that have the greatest timestamp.
func (rd *reader) MaxTime() (Found, bool, error) { return rd.search(rd.maxTime) }

// search runs a search by time, which returns nil if no record matches.
func (rd *reader) search(lookup func() (*Found, error)) (Found, bool, error) {
	found, err := retryIfTruncated(rd.state, "searching", lookup)
	if found == nil {
		return Found{}, false, err
	}
	return *found, true, err
}

func (rd *reader) maxTime() (*Found, error) {
	st := rd.state
	st.mu.Lock()
	first, inFirst, inRest := st.view(st.segments[0]), st.segments[0].MaxTimestamp, int64(unknown)
	for _, s := range st.segments[1:] {
		inRest = max(inRest, s.MaxTimestamp)
	}
	st.mu.Unlock()
	defer first.Release()
	if max(inFirst, inRest) < 0 {
		return nil, nil
	}
	if found, err := rd.firstAtOrAfter(max(inFirst, inRest)); found != nil || err != nil {
		return found, err
	}
	// The latest record is before the log start offset, so the first segment must be read.
	inFirst, err := maxTimestampAfterStart(&first)
	if err != nil || max(inFirst, inRest) < 0 {
		return nil, err
	}
	return rd.firstAtOrAfter(max(inFirst, inRest))
}

func maxTimestampAfterStart(v *segment.View) (int64, error) {
	greatest := int64(unknown)
	scan := v.ScanHeaders(0, v.Size)
	defer scan.Close()
	for scan.Next() {
		switch b := scan.Batch; {
		case b.LastOffset() < v.LogStart || b.Count() == 0:
		case b.BaseOffset() >= v.LogStart:
			greatest = max(greatest, b.MaxTimestamp())
		default:
			for r := range scan.Records(v.LogStart) {
				greatest = max(greatest, r.Timestamp)
			}
		}
	}
	return greatest, scan.Err
}

func (rd *reader) firstAtOrAfter(ts int64) (found *Found, err error) {
	st := rd.state
	for from := int64(0); found == nil && err == nil; {
		st.mu.Lock()
		from = max(from, st.start)
		later := st.segmentsFrom(from)
		i := slices.IndexFunc(later, func(s *segment.Segment) bool { return s.MaxTimestamp >= ts })
		if i < 0 {
			st.mu.Unlock()
			break
		}
		v := st.view(later[i])
		st.mu.Unlock()
		found, err = rd.searchSegment(&v, from, ts)
		v.Release()
		from = v.Next
	}
	return found, err
}

func (rd *reader) searchSegment(v *segment.View, from, ts int64) (*Found, error) {
	start, err := rd.tables.seek(v, segment.ByTime, ts)
	if err == nil && start.Offset < from {
		start, err = rd.tables.seek(v, segment.ByOffset, from+1)
	}
	if err != nil {
		return nil, err
	}
	scan := v.ScanHeaders(start.Position, v.Size)
	defer scan.Close()
	for scan.Next() {
		if scan.Batch.MaxTimestamp() < ts || scan.Batch.LastOffset() < from {
			continue
		}
		for r := range scan.Records(from) {
			if r.Timestamp >= ts {
				return &Found{r.Offset, r.Timestamp, scan.Batch.LeaderEpoch()}, nil
			}
		}
	}
	return nil, scan.Err
}
