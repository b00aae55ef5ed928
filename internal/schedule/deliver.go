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
	t := e.term
	if rules := rulesOf(e.target.Settings()); rules != t.rules {
		t.rules, t.warned = rules, false
		e.rewindTerm() // what was held may now be taken
	}
	for budget := max(4*e.goal.readBytes, 1); budget > 0 && t.flightBytes < e.flightBytes; {
		sent, err := e.deliverBatch()
		if err != nil {
			return err
		} else if sent == 0 {
			break
		}
		budget -= sent
	}
	if out.awaitsTarget = t.flightBytes >= e.flightBytes; out.awaitsTarget {
		return nil
	}
	next, err := e.readAhead(out)
	if err == nil {
		out.next = next
	}
	return err
}

// rewindTerm forgets the window, and has the index offer its rows again.
func (e *engine) rewindTerm() {
	e.term.window.clear()
	e.term.rewind()
	e.rewind()
}

// deliverBatch returns the size of the batch that it appended, or 0.
func (e *engine) deliverBatch() (sizeBytes int, err error) {
	t, now := e.term, e.now()
	var chosen []*timer
	defer func() {
		if err != nil {
			for _, unsent := range chosen {
				t.window.push(unsent)
			}
		}
	}()
	// The clock may have been set back since the goal's time.
	for size, by := batch.HeaderSize, min(e.dueBy(), e.goal.now); size < e.batchBytes || len(chosen) == 0; {
		next, err := e.nextDeliverable(by)
		if err != nil {
			return 0, err
		} else if next == nil || size+next.entry.sizeBytes > t.rules.maxBytes {
			break
		}
		t.window.pop()
		chosen, size = append(chosen, next), size+next.entry.sizeBytes
	}
	if len(chosen) == 0 {
		return 0, nil
	}
	builder, f := newOwnBuilder(), flight{sources: make([]int64, len(chosen))}
	builder.BaseSequence = int32(e.lineage)
	for i, c := range chosen {
		addDelivery(builder, &c.record, &c.entry, now)
		f.sources[i] = c.entry.source
	}
	b := t.rules.build(builder, now)
	if err := e.target.append(t.epoch, b); err != nil {
		return 0, fmt.Errorf("delivering: %w", err)
	}
	for _, c := range chosen {
		e.weight.delivered(c.entry.sizeBytes)
	}
	f.end, f.sizeBytes = b.LastOffset()+1, builder.Size()
	t.launch(f)
	return f.sizeBytes, nil
}

// nextDeliverable returns the window's first timer once that is one to deliver by
// this time, or nil if there is none.
func (e *engine) nextDeliverable(by int64) (*timer, error) {
	t := e.term
	for {
		first, err := e.nextDue(by)
		if first == nil || err != nil {
			return nil, err
		}
		if ok, err := e.judge(first); ok || err != nil {
			return first, err
		}
		t.window.pop()
	}
}

// nextDue makes the window's first timer the first of all, and returns it if it is due.
func (e *engine) nextDue(by int64) (*timer, error) {
	w := &e.term.window
	r, ok, err := e.peek(e.wanted)
	if ok && r.Due() <= by && (w.first() == nil || r.Less(w.first().row)) {
		err = e.fillWindow(by)
	}
	if first := w.first(); first != nil && first.row.Due() <= by {
		return first, err
	}
	return nil, err
}

// wanted passes over a row whose record has been carried forward: there is another.
func (e *engine) wanted(r index.Row) bool {
	return e.term.wants(r.Source()) && r.At() >= e.term.sweptTo
}

// judge reports whether a due record is to be delivered now. Any other stays out
// of the window until its reason has gone.
func (e *engine) judge(due *timer) (bool, error) {
	t, source := e.term, due.row.Source()
	if !e.pending.Has(source) {
		return false, nil
	}
	if err := e.readTimer(due); err != nil {
		return false, err
	}
	if due.id != (index.ID{}) {
		if err := e.learnOperations(); err != nil {
			return false, err
		} else if !e.pending.Has(source) || t.block(due.id, due.row) {
			return false, nil
		}
	}
	refusal := t.rules.check(due.record.Key, due.entry.sizeBytes)
	if refusal != nil && !t.warned {
		t.warned = true
		e.logger.Error("a scheduled record stays pending until its target's settings allow it, as will others like it",
			"offset", source, "cause", refusal)
	}
	return refusal == nil, nil
}

// learnOperations takes in every cancel and replacement that the schedule topic held at
// the goal's time, committed or not.
func (e *engine) learnOperations() (err error) {
	t := e.term
	for t.peeked = max(t.peeked, e.position); t.peeked < e.goal.end.Offset; {
		t.peeked, err = e.readRecords(t.peeked, e.goal.end, e.chunkBytes, func(_ *batch.Record, found *entry) {
			if found.id != nil && found.at == found.source {
				t.ahead[hashID(found.id)] = found.at
			}
		})
		if err != nil {
			return err
		}
	}
	return e.resolve()
}

func (e *engine) readTimer(t *timer) error {
	if t.read {
		return nil
	}
	_, err := readChunk(e.scheduleTopic.log, t.row.At(), e.goal.end, neighbourBytes, func(b batch.Batch) error {
		return e.term.window.offer(b, &e.parser)
	})
	if err == nil && (!t.read || t.entry.row() != t.row) {
		err = fmt.Errorf("%w: the schedule topic does not have the record that it names at offset %d", index.ErrDamaged, t.row.At())
	}
	return err
}

// fillWindow moves rows that are due by this time from the index, while there is
// room. It takes a few even if there is none.
func (e *engine) fillWindow(by int64) error {
	t := e.term
	least := t.window.sizeBytes + e.windowBytes/256
	for t.window.sizeBytes <= least || e.hasRoom(e.windowBytes) {
		r, ok, err := e.peek(e.wanted)
		if !ok || r.Due() > by {
			return err
		}
		t.taken.Add(r.Source()) // so the next peek passes it
		t.window.push(&timer{row: r})
	}
	return nil
}

func (e *engine) hasRoom(windowBytes int64) bool {
	return e.term.window.sizeBytes < windowBytes && e.windowBytesInUse.Load() < nodeShares*windowBytes
}

// readAhead does one step towards having the near future in memory, and returns
// when the next record is due.
func (e *engine) readAhead(out *outcome) (next int64, err error) {
	w := &e.term.window
	r, ok, err := e.peek(e.wanted)
	if ok && r.Due() <= e.goal.now+refillMs && e.hasRoom(e.windowBytes/2) {
		if err = e.fillWindow(e.goal.now + windowMs); err == nil {
			r, ok, err = e.peek(e.wanted)
		}
	}
	if unread := w.nextUnread(); unread != nil && err == nil {
		if e.pending.Has(unread.row.Source()) {
			err = e.readTimer(unread)
		} else {
			unread.read = true // it never need be, and its record may have been deleted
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
