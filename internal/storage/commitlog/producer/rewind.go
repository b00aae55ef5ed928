package producer

import (
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// MaxUndoEntries bounds the undo log while the high watermark stands still.
const MaxUndoEntries = 10_000

// An undoLog knows what the producers were like at an offset a little below the high watermark, so
// that a truncation has to replay only the batches from there on.
type undoLog struct {
	// entries is sorted by offset. Each producer has an entry for its first write at or after from,
	// and another for its first write at or after next.
	entries []undoEntry
	// next takes the place of from when the high watermark reaches it.
	from, next int64
}

// An undoEntry is a producer as it was before the batch that ends at offset.
type undoEntry struct {
	id, offset int64
	before     entry
	txnBytes   int64 // Position.Bytes at the start of its open transaction
}

func (ps *State) undoEntry(id int64, p *entry, offset int64) undoEntry {
	e := undoEntry{id: id, offset: offset, before: *p}
	if p.txnStart != unknown {
		e.txnBytes = ps.unstable[ps.findUnstable(p.txnStart)].first.Bytes
	}
	return e
}

func (u *undoLog) add(e undoEntry) {
	if len(u.entries) < MaxUndoEntries {
		u.entries = append(u.entries, e)
	} else {
		*u = undoLog{from: e.offset + 1, next: e.offset + 1}
	}
}

// UndoFrom returns the lowest offset to which the state can be rewound without reading the whole log.
func (ps *State) UndoFrom() int64 { return ps.undo.from }

// ResetUndo empties the undo log, for a log that starts again at an offset.
func (ps *State) ResetUndo(start int64) { ps.undo = undoLog{from: start, next: start} }

// AdvanceUndo drops the undo entries that no truncation at or past the high watermark needs.
func (ps *State) AdvanceUndo(highWatermark, end int64) {
	u := &ps.undo
	if highWatermark < u.next {
		return
	}
	u.from, u.next = u.next, end
	if highWatermark == end {
		u.from = end
	}
	u.entries = slices.DeleteFunc(u.entries, func(e undoEntry) bool { return e.offset < u.from })
}

// A Rewind works out the producers as they were before the batches that end at or after Offset. The
// caller must Apply the batches that end in [From, Offset), in order.
type Rewind struct {
	Offset, From int64
	// Past is the result so far.
	Past State
	// affected has the producers that wrote what is truncated. The value is false for an expired producer.
	affected map[int64]bool
	deep     bool // the undo log does not reach back to Offset
}

// PlanRewind starts a Rewind. The log has no batches left before oldest.
func (ps *State) PlanRewind(offset, oldest int64) *Rewind {
	r := &Rewind{Offset: offset, From: offset, affected: map[int64]bool{}, deep: offset < ps.undo.from}
	if ps.wroteTo <= offset {
		return r
	}
	if r.deep {
		r.From = oldest
		for id, p := range ps.byID {
			if p.wroteTo > offset {
				r.affected[id] = true
				r.Past.restore(ps.undoEntry(id, p.before(oldest), oldest))
			}
		}
		return r
	}
	for _, e := range ps.undo.entries {
		p := ps.byID[e.id]
		if _, seen := r.affected[e.id]; seen || p != nil && p.wroteTo <= offset {
			continue
		}
		r.affected[e.id], r.From = p != nil, min(r.From, max(e.offset, oldest))
		if e.offset >= oldest {
			r.Past.restore(e)
		} else if p != nil {
			r.Past.restore(ps.undoEntry(e.id, p.before(oldest), oldest))
		}
	}
	return r
}

// before returns the producer's state at an offset, as far as its recent batches tell.
func (p *entry) before(offset int64) *entry {
	old := newEntry
	for _, sent := range p.recent[:p.count] {
		if sent.lastOffset < offset {
			old.recent[old.count] = sent
			old.count++
		}
	}
	if old.count > 0 {
		last := old.recent[0]
		old.epoch, old.lastTimestamp, old.wroteTo, old.seenAt = p.epoch, last.timestamp, last.lastOffset+1, p.seenAt
		if p.txnStart <= last.lastOffset {
			old.txnStart = p.txnStart
		}
	}
	return &old
}

// restore adds a producer that ps does not have, unless the producer had yet to write.
func (ps *State) restore(e undoEntry) {
	if e.before.wroteTo == 0 {
		return
	}
	*ps.add(e.id) = e.before
	if first := e.before.txnStart; first != unknown {
		ps.unstable = slices.Insert(ps.unstable, ps.findUnstable(first), transaction{Position{first, e.txnBytes}, never})
	}
}

// Apply replays a batch that the truncation keeps.
func (r *Rewind) Apply(b batch.Batch, m Marker, bytesBefore int64) {
	if _, ok := r.affected[b.ProducerID()]; ok || r.deep {
		r.Past.Apply(b, m, bytesBefore, unknown)
	}
}

// FinishRewind takes on the result of a Rewind, for a log that now has the given end.
func (ps *State) FinishRewind(r *Rewind, end int64) {
	wasOpen := map[int64]bool{}
	for id := range r.affected {
		if p := ps.byID[id]; p != nil {
			wasOpen[p.txnStart] = true
			ps.remove(id)
		}
	}
	ps.unstable = slices.DeleteFunc(ps.unstable, func(t transaction) bool {
		return wasOpen[t.first.Offset] || t.markerOffset >= r.Offset && t.markerOffset != never
	})
	for id, p := range r.Past.byID {
		// An expired producer stays expired, unless its transaction is open again.
		if r.affected[id] || ps.byID[id] == nil && p.txnStart != unknown {
			ps.restore(r.Past.undoEntry(id, p, end))
		}
	}
	ps.ended, ps.oldestSeen, ps.wroteTo = 0, unknown, min(ps.wroteTo, end)
	u := &ps.undo
	u.entries = slices.DeleteFunc(u.entries, func(e undoEntry) bool { return e.offset >= r.Offset })
	u.from, u.next = min(u.from, end), min(u.next, end)
}
