package commitlog

import (
	"errors"
	"slices"
)

// withAborted runs a lookup in a segment's aborted table. If the table is damaged, it
// rebuilds the table and runs the lookup again.
func (v *view) withAborted(lookup func() error) error {
	cause := lookup()
	if !errors.Is(cause, errDamaged) {
		return cause
	}
	if err := v.rebuildAborted(); err != nil {
		return errors.Join(cause, err)
	}
	v.segment.log.store.noteRebuilt(cause)
	return lookup()
}

// rebuildAborted writes the damaged rows again, from the markers. Sound rows stay as they
// are, and so does their number, so it needs no gate and may be cut short at any point.
func (v *view) rebuildAborted() error {
	replayed, err := v.replayAborted()
	if err != nil {
		return err
	}
	t := v.aborted.table
	if _, err := t.file.WriteAt(t.format.header(), 0); err != nil {
		return err
	}
	b := blocks.Get().(*block)
	defer blocks.Put(b)
	firstDamaged, lastMarker := int64(0), v.base-1
	for row := int64(0); row <= v.aborted.written; row++ {
		marker := v.next
		if row < v.aborted.written {
			entries, err := t.read(b, row, row+1)
			if errors.Is(err, errDamaged) {
				continue
			} else if err != nil {
				return err
			}
			marker = entries[0][abortedMarker]
		} else if len(v.aborted.pending) > 0 {
			marker = v.aborted.pending[0][abortedMarker]
		}
		if row > firstDamaged {
			if err := fillAborted(t, firstDamaged, row, replayed, lastMarker, marker); err != nil {
				return err
			}
		}
		firstDamaged, lastMarker = row+1, marker
	}
	return nil
}

// fillAborted writes rows [from, to), whose markers lie strictly between two offsets. A
// transaction whose batches have all been deleted leaves a row that matches no lookup.
func fillAborted(t *table, from, to int64, replayed []entry, after, before int64) error {
	byMarker := func(e entry, offset int64) int { return int(min(max(e[abortedMarker]-offset, -1), 1)) }
	first, _ := slices.BinarySearchFunc(replayed, after+1, byMarker)
	end, _ := slices.BinarySearchFunc(replayed, before, byMarker)
	spare := int(to-from) - (end - first)
	if spare < 0 {
		return damaged(t.file.path, t.position(from), "the segment has more aborted transactions than the table has rows")
	}
	unused := entry{abortedProducer: unknown, abortedFirst: never, abortedMarker: after}
	return t.write(from, append(slices.Repeat([]entry{unused}, spare), replayed[first:end]...))
}

// replayAborted returns the transactions that the segment's markers abort.
func (v *view) replayAborted() (found []entry, err error) {
	l := v.segment.log
	var views []view
	l.mu.Lock()
	// A transaction that is open now may have begun before all that is replayed.
	from, stable := max(v.segment.abortedFrom, l.start), int64(never)
	if open := l.producers.unstable; len(open) > 0 {
		stable = open[0].first.Offset
	}
	for _, s := range l.segmentsFrom(from) {
		if s.base < v.base {
			views = append(views, s.view())
		}
	}
	views = append(views, v.segment.view())
	l.mu.Unlock()

	var replayed producers
	for _, each := range views {
		if err == nil {
			err = each.replayFrom(from, &replayed, func(e entry) {
				e[abortedStable] = min(e[abortedStable], stable)
				if e[abortedMarker] >= v.base {
					found = append(found, e)
				}
			})
		}
		each.release()
	}
	return found, err
}

// replayFrom applies the transactional batches from an offset on.
func (v *view) replayFrom(offset int64, ps *producers, aborted func(entry)) error {
	position, err := v.locateAsIs(offset)
	if err != nil {
		return err
	}
	scan := v.scanHeaders(position, v.size)
	defer scan.close()
	for scan.next() {
		m, err := scan.marker()
		if err != nil {
			return err
		} else if !scan.batch.Transactional() {
			continue
		}
		if e, ok := ps.apply(scan.batch, m, Position{Offset: scan.batch.BaseOffset()}, unknown); ok {
			aborted(e)
		}
	}
	ps.settle(v.next)
	return scan.err
}
