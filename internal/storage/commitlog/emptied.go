package commitlog

// SkipEmptied returns the offset from which a consumer should read instead of a span that
// starts with batches which compaction has emptied: that of the next batch below limit that
// has a record. Some clients ask for the same offset for ever if an answer has no record.
// If no such batch follows, it returns where the span began. It does no I/O for a segment
// that has no emptied batch.
func (l *Log) SkipEmptied(span Span, limit Position) (offset int64, err error) {
	l.mu.Lock()
	plain := span.size == 0 || !span.segment.hasEmptied
	l.mu.Unlock()
	if plain {
		return span.Start.Offset, nil
	}
	var found bool
	err = l.betweenCuts(func() (err error) {
		offset, found, err = l.nextRecordBatch(span.Start.Offset, limit.Offset)
		return err
	})
	if err != nil || !found {
		return span.Start.Offset, l.storageError("reading", err)
	}
	return offset, nil
}

// nextRecordBatch returns the least offset in [from, to) of a batch that has records.
func (l *Log) nextRecordBatch(from, to int64) (offset int64, found bool, err error) {
	for from < to && !found && err == nil {
		l.mu.Lock()
		later := l.segmentsFrom(from)
		if len(later) == 0 {
			l.mu.Unlock()
			break
		}
		v := later[0].view()
		l.mu.Unlock()
		offset, found, err = l.recordBatchIn(&v, from, to)
		v.release()
		from = v.next
	}
	return offset, found, err
}

func (l *Log) recordBatchIn(v *view, from, to int64) (offset int64, found bool, err error) {
	position, err := l.locate(v, from)
	if err != nil {
		return 0, false, err
	}
	scan := v.scanHeaders(position, v.size)
	defer scan.close()
	for scan.next() && scan.batch.LastOffset() < to {
		if scan.batch.Count() > 0 {
			return max(from, scan.batch.BaseOffset()), true, nil
		}
	}
	return 0, false, scan.err
}
