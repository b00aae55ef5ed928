package commitlog

import (
	"cmp"
	"errors"
)

// A truncation is worked out in full before the log changes, so that a failed read
// does no harm. Its maker holds every gate.
type truncation struct {
	log    *Log
	offset int64
	old    view  // of the segment in which the cut falls
	size   int64 // of what stays of that
	end    Position
	// kept takes the old segment's place. It is a new value even where the files are
	// the same, so that whoever still reads the old one fails, and sees no other
	// bytes. It is nil if nothing stays of a compacted segment.
	kept   *segment
	rewind *rewind

	dropped   []*segment
	described bool // the journal or a table may speak of what is cut
}

func (l *Log) planTruncation(offset int64) (*truncation, error) {
	l.mu.Lock()
	s := l.segmentsFrom(offset)[0]
	t := &truncation{log: l, offset: offset, old: s.view(), rewind: l.producers.planRewind(offset, l.segments[0].base)}
	kept := l.newSegment(extent{base: s.base, next: s.base})
	startBytes, firstTime, appendedAt, abortedFrom := s.startBytes, s.firstTime, s.appendedAt, s.abortedFrom
	kept.syncedSize, kept.linked = s.syncedSize, s.linked
	l.mu.Unlock()
	defer t.old.release()

	if err := t.measure(kept); err != nil {
		return nil, err
	}
	t.size, t.end = kept.size, Position{kept.next, startBytes + kept.size}
	kept.syncedSize = min(kept.syncedSize, kept.size)
	if kept.size > 0 {
		kept.firstTime, kept.appendedAt = firstTime, appendedAt
	}
	var rows int64
	var last entry
	err := t.old.withAborted(func() (err error) {
		rows, last, err = t.old.aborted.search(abortedMarker, offset)
		return err
	})
	if err != nil {
		return nil, err
	}
	kept.aborted.takeFirst(rows, t.old.aborted)
	if rows > 0 {
		kept.abortedFrom, kept.abortedTo = abortedFrom, last[abortedMarker]
	}
	t.kept = kept
	return t, l.replayProducers(t.rewind)
}

// damageAround returns the first offset of the damaged range that holds offset, if any.
func (l *Log) damageAround(offset int64) (first int64, found bool, err error) {
	l.mu.Lock()
	v := l.segmentsFrom(offset)[0].view()
	l.mu.Unlock()
	defer v.release()
	position, err := v.locateAsIs(offset)
	if err != nil {
		return 0, false, err
	}
	d, err := v.check(position, position+1)
	return d.from.offset, d.damage != nil && d.from.position <= position && d.from.offset < offset, err
}

// measure makes kept describe the old segment's batches that stay.
func (t *truncation) measure(kept *segment) error {
	cut, err := t.old.locateAsIs(t.offset)
	if err != nil {
		return err
	}
	rows, last, err := t.old.searchAsIs(indexPosition, cut)
	if err != nil {
		return err
	}
	kept.index.takeFirst(rows, t.old.index)
	if rows > 0 {
		kept.resumeAt(last)
	}
	scan := t.old.scanHeaders(kept.size, cut)
	defer scan.close()
	for scan.next() {
		kept.size = scan.at // it may have stepped over damage before the log's start
		kept.add(scan.batch, never, unknown)
	}
	return scan.err
}

// searchAsIs searches the index without repairing it, which would take a gate. Damage
// only makes the answer an earlier entry.
func (v *view) searchAsIs(field int, bound int64) (n int64, last entry, err error) {
	if n, last, err = v.index.search(field, bound); errors.Is(err, errDamaged) {
		err = nil
	}
	return n, last, err
}

func (v *view) locateAsIs(offset int64) (int64, error) {
	_, last, err := v.searchAsIs(indexOffset, offset+1)
	if err != nil {
		return 0, err
	}
	found, err := v.boundary(last[indexPosition], offset)
	return found.position, err
}

// replayProducers gives a rewind the batches that it needs.
func (l *Log) replayProducers(r *rewind) error {
	for from := r.from; from < r.offset; {
		l.mu.Lock()
		s := l.segmentsFrom(from)[0]
		v, startBytes := s.view(), s.startBytes
		l.mu.Unlock()
		reached, err := v.replayProducers(r, from, startBytes)
		v.release()
		if err != nil {
			return err
		}
		if v.generation == 0 && reached < v.next && v.next <= r.offset {
			r.past = producers{} // recovery stepped over batches here, and forgot them too
		}
		r.past.settle(v.next)
		from = v.next
	}
	return nil
}

func (v *view) replayProducers(r *rewind, from, startBytes int64) (reached int64, err error) {
	position, err := v.locateAsIs(from)
	if err != nil {
		return 0, err
	}
	scan := v.scanHeaders(position, v.size)
	defer scan.close()
	for scan.next() && scan.batch.LastOffset() < r.offset {
		m, err := scan.marker()
		if err != nil {
			return 0, err
		}
		r.apply(scan.batch, m, Position{scan.batch.BaseOffset(), startBytes + scan.at})
		reached = scan.batch.LastOffset() + 1
	}
	return reached, scan.err
}

// copyCompacted writes what stays of a compacted segment to a new one, since its
// name says where it ends.
func (t *truncation) copyCompacted() error {
	l, measured := t.log, t.kept
	t.kept = nil
	if t.size == 0 {
		return nil
	}
	l.mu.Lock()
	w, interval := l.newSegmentWriter(t.old.base, t.end.Offset), l.config.IndexIntervalBytes
	l.mu.Unlock()
	err := t.old.aborted.each(0, func(e entry) bool {
		if e[abortedMarker] < t.offset {
			w.segment.addAborted(e)
		}
		return true
	})
	scan := t.old.scanBatches(0, t.size)
	defer scan.close()
	for err == nil && scan.next() {
		err = w.add(scan.batch, interval)
	}
	if err = cmp.Or(err, scan.err); err == nil {
		err = l.finishSegment(w)
	}
	if err != nil {
		w.discard()
		return err
	}
	t.kept = w.segment
	t.kept.firstTime, t.kept.appendedAt = measured.firstTime, measured.appendedAt
	return nil
}
