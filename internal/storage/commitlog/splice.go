package commitlog

import (
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// maxSplicedBytes bounds the memory that a splice takes. A replica with more damage than
// that in one compacted segment is refilled instead.
const maxSplicedBytes = 64 << 20

// splice rewrites a segment with the batches of a replica that has compacted the damaged
// ranges further than this one has. The wounds must be all that the segment has.
//
// Less compacted batches would not do: they could hold a value whose tombstone, or an
// aborted record whose marker, is gone from this log.
func (l *Log) splice(wounds []wound, source Source) error {
	l.compacting.enter()
	defer l.compacting.leave()
	old := wounds[0].view.segment
	l.mu.Lock()
	possible, compactedTo := l.writable() == nil && len(old.doubts.damaged(l.start)) == len(wounds), l.compactedTo
	l.mu.Unlock()
	if !possible {
		return ErrNoFit
	}
	var removedTo int64
	noting := func(offset int64) (Copies, error) {
		answer, err := source(offset)
		removedTo = max(removedTo, answer.RemovedTo)
		return answer, err
	}
	copies, room := map[int64][]batch.Batch{}, int64(maxSplicedBytes)
	for _, w := range wounds {
		size := w.to.position - w.from.position
		if room -= size; room < 0 {
			return ErrNoFit
		}
		var err error
		if copies[w.from.position], err = l.fetchSmaller(w, noting); err != nil {
			return err
		}
		// The source must not have dropped a tombstone or a marker for records that are still here.
		if w.to.offset > compactedTo && removedTo > w.from.offset {
			return ErrNoFit
		}
	}
	if err := l.rewriteWith(old, copies, min(removedTo, old.next)); err != nil {
		return l.storageError("healing", err)
	}
	l.store.health.healed.Add(int64(len(wounds)))
	l.store.options.Logger.Info("replaced damaged records with what another replica's compaction kept of them", "log", l.name, "segment", old.base)
	return nil
}

// fetchSmaller returns all that the source has of a damaged range, if that takes less room.
func (l *Log) fetchSmaller(w wound, source Source) (all []batch.Batch, err error) {
	room := w.to.position - w.from.position
	for from := max(w.from.offset, w.view.logStart); from < w.to.offset; {
		copies, beyond, err := fetchCopies(source, from, w.to.offset)
		if err != nil {
			return nil, err
		}
		for _, b := range copies {
			if room -= int64(len(b)); room <= 0 || !l.sameHistory(b, nil) {
				return nil, ErrNoFit
			}
			all, from = append(all, b), b.LastOffset()+1
		}
		// A later batch in common shows that what the source lacks was compacted, not another history's.
		if beyond != nil && beyond.BaseOffset() >= w.to.offset && l.sameHistory(beyond, nil) {
			break
		} else if len(copies) == 0 {
			return nil, ErrNoFit
		}
	}
	return all, nil
}

// rewriteWith replaces a segment with one that has the copies, which are keyed by the
// position of the damage that they replace. The caller holds compacting.
func (l *Log) rewriteWith(old *segment, copies map[int64][]batch.Batch, removedTo int64) error {
	l.appending.enter()
	l.mu.Lock()
	if old == l.active() {
		l.roll()
	}
	v, w, interval := old.view(), l.newSegmentWriter(old.base, old.next), l.config.IndexIntervalBytes
	w.segment.firstTime, l.describedTo = old.firstTime, max(l.describedTo, old.next)
	appendedAt := old.appendedAt
	l.mu.Unlock()
	l.appending.leave()

	// Until the new segment is in a checkpoint, recovery relies on the old one.
	err := l.secure(v.next)
	if err == nil {
		err = v.copyWith(copies, w, interval)
	}
	v.release()
	w.segment.appendedAt = appendedAt
	if err == nil {
		err = l.finishSegment(w)
	}
	if err == nil {
		err = l.replace([]*segment{old}, w.segment, removedTo) // the other replica may have removed tombstones
	}
	if err != nil {
		w.discard()
		return err
	}
	return l.save()
}

func (v *view) copyWith(copies map[int64][]batch.Batch, w *segmentWriter, indexIntervalBytes int64) error {
	var aborted []entry
	err := v.eachAborted(v.base, v.next, func(e entry) { aborted = append(aborted, e) })
	add := func(b batch.Batch) {
		// An entry lasts exactly as long as its marker.
		for ; len(aborted) > 0 && aborted[0][abortedMarker] <= b.BaseOffset(); aborted = aborted[1:] {
			if aborted[0][abortedMarker] == b.BaseOffset() && b.Count() > 0 {
				w.segment.addAborted(aborted[0])
			}
		}
		err = w.add(b, indexIntervalBytes)
	}
	for position := int64(0); err == nil && position < v.size; {
		scan := v.scanBatches(position, v.size)
		for err == nil && scan.next() {
			add(scan.batch)
		}
		replacement, known := copies[scan.met.from.position]
		position = scan.at
		if known && scan.met.damage != nil {
			position = scan.met.to.position
			for _, b := range replacement {
				if err == nil {
					add(b)
				}
			}
		} else if err == nil {
			err = scan.err
		}
		scan.close()
	}
	return err
}
