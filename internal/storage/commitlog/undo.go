package commitlog

import (
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// maxUndoEntries bounds an undoLog while the high watermark stands still.
const maxUndoEntries = 10_000

// An undoLog knows what the producers were like at an offset a little below the high
// watermark, so that a truncation has to replay only the batches from there on.
type undoLog struct {
	// entries has, by offset, one for each producer's first write at or after from,
	// and one for its first at or after next.
	entries []undoEntry
	// next takes the place of from when the high watermark reaches it.
	from, next int64
}

// An undoEntry is a producer as it was before the batch that ends at offset.
type undoEntry struct {
	id, offset int64
	before     producer
	txnBytes   int64 // Position.Bytes at the start of its open transaction
}

func (ps *producers) remember(id int64, p *producer, offset int64) undoEntry {
	e := undoEntry{id: id, offset: offset, before: *p}
	if p.txnStart != unknown {
		e.txnBytes = ps.unstable[ps.find(p.txnStart)].first.Bytes
	}
	return e
}

func (u *undoLog) add(e undoEntry) {
	if len(u.entries) < maxUndoEntries {
		u.entries = append(u.entries, e)
	} else {
		*u = undoLog{from: e.offset + 1, next: e.offset + 1}
	}
}

func (u *undoLog) advance(highWatermark, end int64) {
	if highWatermark < u.next {
		return
	}
	u.from, u.next = u.next, end
	if highWatermark == end {
		u.from = end
	}
	u.entries = slices.DeleteFunc(u.entries, func(e undoEntry) bool { return e.offset < u.from })
}

// shrink gives back the memory of an idle log.
func (u *undoLog) shrink() {
	if len(u.entries) == 0 {
		u.entries = nil
	}
}

// A rewind works out the producers as they were before the batches that end at or
// after offset. It must be given those that end in [from, offset), in order.
type rewind struct {
	offset, from int64
	// affected has the producers that wrote what is cut. They are true if the log
	// still knows them.
	affected map[int64]bool
	deep     bool // the undo log does not reach back to offset
	past     producers
}

// planRewind is given the offset before which the log has no batches left.
func (ps *producers) planRewind(offset, oldest int64) *rewind {
	r := &rewind{offset: offset, from: offset, affected: map[int64]bool{}, deep: offset < ps.undo.from}
	if ps.wroteTo <= offset {
		return r
	}
	if r.deep {
		r.from = oldest
		for id, p := range ps.byID {
			if p.wroteTo > offset {
				r.affected[id] = true
				r.past.restore(ps.remember(id, p.before(oldest), oldest))
			}
		}
		return r
	}
	for _, e := range ps.undo.entries {
		p := ps.byID[e.id]
		if _, seen := r.affected[e.id]; seen || p != nil && p.wroteTo <= offset {
			continue
		}
		r.affected[e.id], r.from = p != nil, min(r.from, max(e.offset, oldest))
		if e.offset >= oldest {
			r.past.restore(e)
		} else if p != nil {
			r.past.restore(ps.remember(e.id, p.before(oldest), oldest))
		}
	}
	return r
}

// before returns as much as p still tells of its state at an offset.
func (p *producer) before(offset int64) *producer {
	old := newProducer
	for _, sent := range p.recent[:p.count] {
		if sent.lastOffset < offset {
			old.recent[old.count] = sent
			old.count++
		}
	}
	if last := old.recent[0]; old.count > 0 {
		old.epoch, old.lastTimestamp, old.wroteTo, old.seenAt = p.epoch, last.timestamp, last.lastOffset+1, p.seenAt
		if p.txnStart <= last.lastOffset {
			old.txnStart = p.txnStart
		}
	}
	return &old
}

// restore adds a producer that ps does not have, unless it had yet to write.
func (ps *producers) restore(e undoEntry) {
	if e.before.wroteTo == 0 {
		return
	}
	*ps.add(e.id) = e.before
	if first := e.before.txnStart; first != unknown {
		ps.unstable = slices.Insert(ps.unstable, ps.find(first), transaction{Position{first, e.txnBytes}, never})
	}
}

func (r *rewind) apply(b batch.Batch, m marker, at Position) {
	if _, ok := r.affected[b.ProducerID()]; ok || r.deep {
		r.past.apply(b, m, at, unknown)
	}
}

// finishRewind takes on the result, for a log that now has the given end.
func (ps *producers) finishRewind(r *rewind, end int64) {
	wasOpen := map[int64]bool{}
	for id := range r.affected {
		if p := ps.byID[id]; p != nil {
			wasOpen[p.txnStart] = true
			ps.remove(id)
		}
	}
	ps.unstable = slices.DeleteFunc(ps.unstable, func(t transaction) bool {
		return wasOpen[t.first.Offset] || t.markerOffset >= r.offset && t.markerOffset != never
	})
	for id, p := range r.past.byID {
		// One that has expired stays so, unless its transaction is open again.
		if r.affected[id] || ps.byID[id] == nil && p.txnStart != unknown {
			ps.restore(r.past.remember(id, p, end))
		}
	}
	ps.ended, ps.oldestSeen, ps.wroteTo = 0, unknown, min(ps.wroteTo, end)
	u := &ps.undo
	u.entries = slices.DeleteFunc(u.entries, func(e undoEntry) bool { return e.offset >= r.offset })
	u.from, u.next = min(u.from, end), min(u.next, end)
}
