package schedule

import (
	"fmt"

	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

const (
	// The window is filled up to windowMs ahead whenever it reaches less than
	// refillMs ahead.
	windowMs = 10_000
	refillMs = 2000
	// neighbourBytes are read along with a record, for others in the window.
	neighbourBytes = 16 << 10
)

// deliver appends what was due at the goal's time: one batch, or as much as was
// read for the goal, so that neither scheduling nor delivering starves the other.
func (e *engine) deliver(out *outcome) error {
	leader := e.leader
	if rules := rulesOf(e.target.Settings()); rules != leader.rules {
		leader.rules, leader.warned = rules, false
		e.rewindWindow() // the target may now accept records that it refused
	}
	for budget := max(4*e.goal.readBytes, 1); budget > 0 && leader.inFlightBytes < e.inFlightBytes; {
		sent, err := e.deliverBatch()
		if err != nil {
			return err
		} else if sent == 0 {
			break
		}
		budget -= sent
	}
	if out.awaitsTarget = leader.inFlightBytes >= e.inFlightBytes; out.awaitsTarget {
		return nil
	}
	next, err := e.readAhead(out)
	if err == nil {
		out.next = next
	}
	return err
}

// rewindWindow forgets the window, and has the index offer its rows again.
func (e *engine) rewindWindow() {
	e.leader.window.clear()
	e.leader.rewind()
	e.rewind()
}

// deliverBatch returns the size of the batch that it appended, or 0.
func (e *engine) deliverBatch() (sizeBytes int, err error) {
	leader, now := e.leader, e.now()
	var chosen []*windowRecord
	defer func() {
		if err != nil {
			for _, unsent := range chosen {
				leader.window.push(unsent)
			}
		}
	}()
	// The clock may have been set back since the goal's time.
	for size, by := batch.HeaderSize, min(e.dueBy(), e.goal.now); size < e.batchBytes || len(chosen) == 0; {
		next, err := e.nextDeliverable(by)
		if err != nil {
			return 0, err
		} else if next == nil || size+next.entry.sizeBytes > leader.rules.maxBytes {
			break
		}
		leader.window.pop()
		chosen, size = append(chosen, next), size+next.entry.sizeBytes
	}
	if len(chosen) == 0 {
		return 0, nil
	}
	builder, f := newOwnBuilder(), deliveryBatch{sources: make([]int64, len(chosen))}
	builder.BaseSequence = int32(e.lineage)
	for i, c := range chosen {
		addDelivery(builder, &c.record, &c.entry, now)
		f.sources[i] = c.entry.source
	}
	b := leader.rules.build(builder, now)
	if err := e.target.append(leader.epoch, b); err != nil {
		return 0, fmt.Errorf("delivering: %w", err)
	}
	for _, c := range chosen {
		e.sizeEstimate.delivered(c.entry.sizeBytes)
	}
	f.end, f.sizeBytes = b.LastOffset()+1, builder.Size()
	leader.noteAppended(f)
	return f.sizeBytes, nil
}

// nextDeliverable returns the window's first record that is due by this time and
// may be delivered, or nil. It drops the others that come before.
func (e *engine) nextDeliverable(by int64) (*windowRecord, error) {
	leader := e.leader
	for {
		first, err := e.nextDue(by)
		if first == nil || err != nil {
			return nil, err
		}
		if ok, err := e.mayDeliver(first); ok || err != nil {
			return first, err
		}
		leader.window.pop()
	}
}

// nextDue fills the window if the index has an earlier record, and returns the first
// if it is due.
func (e *engine) nextDue(by int64) (*windowRecord, error) {
	w := &e.leader.window
	r, ok, err := e.peek(e.wanted)
	if ok && r.Due() <= by && (w.first() == nil || r.Less(w.first().row)) {
		err = e.fillWindow(by)
	}
	if first := w.first(); first != nil && first.row.Due() <= by {
		return first, err
	}
	return nil, err
}

// wanted leaves out the row of a record that a sweep has copied, since the copy has a row.
func (e *engine) wanted(r index.Row) bool {
	return e.leader.wants(r.Source()) && r.At() >= e.leader.sweptTo
}

// mayDeliver reports whether a due record can be delivered now. If not, it stays out of the
// window until it is unblocked or the target's settings change.
func (e *engine) mayDeliver(due *windowRecord) (bool, error) {
	leader, source := e.leader, due.row.Source()
	if !e.pending.Has(source) {
		return false, nil
	}
	if err := e.readRecord(due); err != nil {
		return false, err
	}
	if due.id != (index.ID{}) {
		if err := e.learnOperations(); err != nil {
			return false, err
		} else if !e.pending.Has(source) || leader.block(due.id, due.row) {
			return false, nil
		}
	}
	refusal := leader.rules.check(due.record.Key, due.entry.sizeBytes)
	if refusal != nil && !leader.warned {
		leader.warned = true
		e.logger.Error("a scheduled record stays pending until its target's settings allow it, as will others like it",
			"offset", source, "cause", refusal)
	}
	return refusal == nil, nil
}

// learnOperations takes in every cancel and replacement that the schedule topic held at
// the goal's time, committed or not.
func (e *engine) learnOperations() (err error) {
	leader := e.leader
	for leader.peeked = max(leader.peeked, e.position); leader.peeked < e.goal.end.Offset; {
		leader.peeked, err = e.readRecords(leader.peeked, e.goal.end, e.chunkBytes, func(_ *batch.Record, found *entry) {
			if found.id != nil && found.at == found.source {
				leader.ahead[hashID(found.id)] = found.at
			}
		})
		if err != nil {
			return err
		}
	}
	return e.applyCancels()
}

func (e *engine) readRecord(t *windowRecord) error {
	if t.read {
		return nil
	}
	_, err := readChunk(e.scheduleTopic.log, t.row.At(), e.goal.end, neighbourBytes, func(b batch.Batch) error {
		return e.leader.window.offer(b, &e.parser)
	})
	if err == nil && (!t.read || t.entry.row() != t.row) {
		err = fmt.Errorf("%w: the schedule topic does not have the record that it names at offset %d", index.ErrDamaged, t.row.At())
	}
	return err
}

// fillWindow moves rows that are due by this time from the index, while there is
// room. It takes a few even if there is none.
func (e *engine) fillWindow(by int64) error {
	leader := e.leader
	least := leader.window.sizeBytes + e.windowBytes/256
	for leader.window.sizeBytes <= least || e.hasRoom(e.windowBytes) {
		r, ok, err := e.peek(e.wanted)
		if !ok || r.Due() > by {
			return err
		}
		leader.taken.Add(r.Source()) // so the next peek skips it
		leader.window.push(&windowRecord{row: r})
	}
	return nil
}

func (e *engine) hasRoom(windowBytes int64) bool {
	return e.leader.window.sizeBytes < windowBytes && e.windowBytesInUse.Load() < nodeShares*windowBytes
}

// readAhead does one step towards having the near future in memory, and returns
// when the next record is due.
func (e *engine) readAhead(out *outcome) (next int64, err error) {
	w := &e.leader.window
	r, ok, err := e.peek(e.wanted)
	if ok && r.Due() <= e.goal.now+refillMs && e.hasRoom(e.windowBytes/2) {
		if err = e.fillWindow(e.goal.now + windowMs); err == nil {
			r, ok, err = e.peek(e.wanted)
		}
	}
	if unread := w.nextUnread(); unread != nil && err == nil {
		if e.pending.Has(unread.row.Source()) {
			err = e.readRecord(unread)
		} else {
			unread.read = true // it is no longer needed, and may have been deleted
		}
		out.more = out.more || w.nextUnread() != nil
	}
	next = never
	if ok {
		next = r.Due()
	}
	if first := w.first(); first != nil {
		next = min(next, first.row.Due())
	} else {
		w.clear()
	}
	return next, err
}
