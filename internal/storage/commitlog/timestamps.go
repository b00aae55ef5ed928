package commitlog

import (
	"cmp"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// Found is a record that a search by time found.
type Found struct {
	Offset, Timestamp int64
	LeaderEpoch       int32
}

// OffsetForTime returns the first record whose timestamp is ts or later. It
// searches up to the log's end, whatever the high watermark.
func (l *Log) OffsetForTime(ts int64) (found Found, ok bool, err error) {
	err = l.betweenCuts(func() (err error) {
		found, ok, err = l.firstAtOrAfter(ts)
		return err
	})
	return found, ok, l.storageError("searching", err)
}

// MaxTime returns the first of the records that have the greatest timestamp.
func (l *Log) MaxTime() (found Found, ok bool, err error) {
	err = l.betweenCuts(func() (err error) {
		found, ok, err = l.maxTime()
		return err
	})
	return found, ok, l.storageError("searching", err)
}

func (l *Log) maxTime() (Found, bool, error) {
	l.mu.Lock()
	first, start := l.segments[0].view(), l.start
	inFirst, inRest := l.segments[0].maxTimestamp, int64(unknown)
	for _, s := range l.segments[1:] {
		inRest = max(inRest, s.maxTimestamp)
	}
	l.mu.Unlock()
	defer first.release()
	if max(inFirst, inRest) < 0 {
		return Found{}, false, nil
	}
	if found, ok, err := l.firstAtOrAfter(max(inFirst, inRest)); ok || err != nil {
		return found, ok, err
	}
	// The latest record is before the log start offset.
	inFirst, err := first.maxTimestampFrom(start)
	if err != nil || max(inFirst, inRest) < 0 {
		return Found{}, false, err
	}
	return l.firstAtOrAfter(max(inFirst, inRest))
}

func (v *view) maxTimestampFrom(offset int64) (greatest int64, err error) {
	greatest = unknown
	scan := v.scanHeaders(0, v.size)
	defer scan.close()
	for err == nil && scan.next() {
		switch b := scan.batch; {
		case b.LastOffset() < offset || b.Count() == 0:
		case b.BaseOffset() >= offset:
			greatest = max(greatest, b.MaxTimestamp())
		default:
			err = v.eachRecord(scan, offset, func(r batch.Record) { greatest = max(greatest, r.Timestamp) })
		}
	}
	return greatest, cmp.Or(err, scan.err)
}

func (l *Log) firstAtOrAfter(ts int64) (Found, bool, error) {
	for from := int64(0); ; {
		var v view
		l.mu.Lock()
		from = max(from, l.start)
		for _, s := range l.segmentsFrom(from) {
			if s.maxTimestamp >= ts {
				v = s.view()
				break
			}
		}
		l.mu.Unlock()
		if v.segment == nil {
			return Found{}, false, nil
		}
		found, ok, err := l.searchSegment(&v, from, ts)
		v.release()
		if ok || err != nil {
			return found, ok, err
		}
		from = v.next
	}
}

func (l *Log) searchSegment(v *view, from, ts int64) (Found, bool, error) {
	byTime, err := l.seek(v, indexTimeBefore, ts)
	if err != nil {
		return Found{}, false, err
	}
	byOffset, err := l.seek(v, indexOffset, from+1)
	if err != nil {
		return Found{}, false, err
	}
	scan := v.scanHeaders(max(byTime, byOffset), v.size)
	defer scan.close()
	var found Found
	var ok bool
	for !ok && err == nil && scan.next() {
		if b := scan.batch; b.MaxTimestamp() >= ts && b.LastOffset() >= from {
			err = v.eachRecord(scan, from, func(r batch.Record) {
				if !ok && r.Timestamp >= ts {
					found, ok = Found{r.Offset, r.Timestamp, b.LeaderEpoch()}, true
				}
			})
		}
	}
	return found, ok, cmp.Or(err, scan.err)
}

// eachRecord visits the records, from an offset on, of the batch that a scan of
// headers has reached.
func (v *view) eachRecord(headers *scanner, from int64, visit func(batch.Record)) error {
	scan := v.scanBatches(headers.at, headers.after())
	defer scan.close()
	if !scan.next() {
		return scan.err
	}
	for r, err := range scan.batch.Records() {
		if err != nil {
			return err
		} else if r.Offset >= from {
			visit(r)
		}
	}
	return nil
}
