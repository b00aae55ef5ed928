package commitlog

// Found is a record that a search by time found.
type Found struct {
	Offset, Timestamp int64
	LeaderEpoch       int32
}

// OffsetForTime returns the first record whose timestamp is ts or later. It
// searches up to the log's end, whatever the high watermark.
func (l *Log) OffsetForTime(ts int64) (Found, bool, error) {
	found, ok, err := l.firstAtOrAfter(0, ts)
	return found, ok, l.storageError("searching", err)
}

// MaxTime returns the first of the records that have the greatest timestamp.
func (l *Log) MaxTime() (Found, bool, error) {
	found, ok, err := l.maxTime()
	return found, ok, l.storageError("searching", err)
}

func (l *Log) maxTime() (best Found, ok bool, err error) {
	l.mu.Lock()
	first, rest := l.segments[0].maxTimestamp, int64(unknown)
	for _, s := range l.segments[1:] {
		rest = max(rest, s.maxTimestamp)
	}
	l.mu.Unlock()
	if max(first, rest) < 0 {
		return Found{}, false, nil
	}
	if best, ok, err = l.firstAtOrAfter(0, max(first, rest)); ok || err != nil {
		return best, ok, err
	}
	// The latest record is before the log start offset. Climb from the greatest
	// timestamp that is sure to remain.
	for from, ts := int64(0), max(rest, 0); ; from, ts = best.Offset, best.Timestamp+1 {
		found, more, err := l.firstAtOrAfter(from, ts)
		if !more || err != nil {
			return best, ok, err
		}
		if best, ok = found, true; best.Timestamp == never {
			return best, true, nil
		}
	}
}

// firstAtOrAfter returns the first record from an offset on whose timestamp is ts
// or later.
func (l *Log) firstAtOrAfter(from, ts int64) (Found, bool, error) {
	for {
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
	for scan.next() {
		if b := scan.batch; b.MaxTimestamp() >= ts && b.LastOffset() >= from {
			if found, ok, err := v.searchBatch(scan.at, scan.after(), from, ts); ok || err != nil {
				return found, ok, err
			}
		}
	}
	return Found{}, false, scan.err
}

func (v *view) searchBatch(position, end, from, ts int64) (Found, bool, error) {
	scan := v.scanBatches(position, end)
	defer scan.close()
	if !scan.next() {
		return Found{}, false, scan.err
	}
	for r, err := range scan.batch.Records() {
		if err != nil {
			return Found{}, false, err
		}
		if r.Timestamp >= ts && r.Offset >= from {
			return Found{r.Offset, r.Timestamp, scan.batch.LeaderEpoch()}, true, nil
		}
	}
	return Found{}, false, nil
}
