package schedule

import (
	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A ledger is what the committed part of a schedule topic says, up to a position. It
// is a state machine with no clock, lock or I/O, and the same on every replica.
// It holds no fact that a truncation could take back: to it a delivered record is
// pending until a checkpoint says otherwise.
//
// Of the operations on one id, the committed one at the highest offset wins.
type ledger struct {
	base     int64 // where reading began
	position int64 // the next offset to read
	epoch    int32 // of the last batch read

	pending    index.Offsets // source offsets that are armed and not done
	unrecorded index.Offsets // cancelled or replaced, and in no checkpoint yet
	weight     weight
	last       checkpointed

	open      map[int64][]operation // undecided transactions, by producer id
	undecided int                   // operations in them
	contested map[index.ID]contest

	// These three hold what the index on disk has yet to take or to answer.
	fresh  index.RowHeap      // due rows
	latest map[index.ID]int64 // the source offset of each id's newest record
	kills  []index.Row        // id rows: that id's records below that offset are dropped

	courier *courier // nil unless this replica leads
	parser  parser
}

// checkpointed is where the latest checkpoint is, and how much it covers.
type checkpointed struct {
	at           int64 // -1 if there is none
	epoch        int32
	targetOffset int64
}

// An operation is an entry without its bytes.
type operation struct {
	row    index.Row
	id     index.ID
	cancel bool
}

// A contest is the state of an id that undecided transactions name.
type contest struct {
	undecided int
	highest   int64 // offset of those operations
	armed     int64 // the highest offset that has taken effect since the first
}

func newLedger(start int64) *ledger {
	return &ledger{
		base: start, position: start, last: checkpointed{at: -1},
		open: map[int64][]operation{}, contested: map[index.ID]contest{}, latest: map[index.ID]int64{},
	}
}

// apply reads the schedule topic's next batch. seen, if not nil, learns of each record
// that may become pending.
func (l *ledger) apply(b batch.Batch, seen func(*batch.Record, *entry)) error {
	if b.Control() {
		commit, _, err := b.Marker()
		if err != nil {
			return err
		}
		l.endTransaction(b.ProducerID(), commit)
	} else if err := l.applyRecords(b, seen); err != nil {
		return err
	}
	l.position, l.epoch = b.LastOffset()+1, b.LeaderEpoch()
	return nil
}

func (l *ledger) applyRecords(b batch.Batch, seen func(*batch.Record, *entry)) error {
	return l.parser.each(b, l.position, func(r *batch.Record, e *entry, c *checkpoint) {
		l.position, l.epoch = r.Offset+1, b.LeaderEpoch() // in case a later record fails
		if c != nil {
			l.record(c)
			l.last = checkpointed{r.Offset, b.LeaderEpoch(), c.targetOffset}
			return
		}
		if seen != nil && !e.cancel {
			seen(r, e)
		}
		switch op := (operation{e.row(), hashID(e.id), e.cancel}); {
		case b.Transactional():
			l.postpone(b.ProducerID(), op)
		case e.at == e.source:
			l.enact(op, e.sizeBytes)
		case l.pending.Has(e.source):
			l.fresh.Push(op.row)
		case e.from < l.base:
			// Its original was deleted before reading began. If it was cancelled
			// while it was being copied, a later checkpoint says so.
			l.enact(op, e.sizeBytes)
		}
	})
}

func (l *ledger) postpone(producerID int64, op operation) {
	l.open[producerID] = append(l.open[producerID], op)
	l.undecided++
	if op.id != (index.ID{}) {
		c := l.contested[op.id]
		c.undecided, c.highest = c.undecided+1, max(c.highest, op.row.Source())
		l.contested[op.id] = c
	}
}

func (l *ledger) endTransaction(producerID int64, commit bool) {
	ops := l.open[producerID]
	delete(l.open, producerID)
	l.undecided -= len(ops)
	for _, op := range ops {
		if commit && op.row.Source() >= l.contested[op.id].armed {
			l.enact(op, int(op.row.SizeBytes()*3/4))
		}
		if op.id == (index.ID{}) {
			continue
		}
		if c := l.contested[op.id]; c.undecided > 1 {
			c.undecided--
			l.contested[op.id] = c
		} else {
			delete(l.contested, op.id)
		}
		l.courier.decided(op.id, op.row.Source())
	}
}

// enact gives a committed operation its effect.
func (l *ledger) enact(op operation, sizeBytes int) {
	source := op.row.Source()
	if op.id != (index.ID{}) {
		earlier, known := l.latest[op.id]
		if known && earlier > source {
			return // a copy of a record that was replaced
		} else if known && earlier < source {
			l.kill(earlier)
		}
		// What is on disk has been seen to, unless the earlier one was such a copy.
		if !known || earlier < l.base {
			l.kills = append(l.kills, index.IDRow(op.id, source))
		}
		l.latest[op.id] = source
		if c, ok := l.contested[op.id]; ok {
			c.armed = max(c.armed, source)
			l.contested[op.id] = c
		}
		l.courier.decided(op.id, source)
	}
	if !op.cancel {
		l.pending.Add(source)
		l.fresh.Push(op.row)
		l.weight.add(source, sizeBytes)
	}
}

// kill drops a record that a later one with its id has cancelled or replaced.
func (l *ledger) kill(source int64) {
	if l.retire(source) {
		l.unrecorded.Add(source)
	}
}

func (l *ledger) record(c *checkpoint) {
	for _, s := range c.done {
		for source := s.First; source < s.End; source++ {
			l.retire(source)
			l.unrecorded.Remove(source)
		}
	}
}

func (l *ledger) retire(source int64) bool {
	if !l.pending.Remove(source) {
		return false
	}
	l.weight.remove(source, l.courier.retired(source), l.pending.Count())
	return true
}

// firstUndecided returns the first offset of any open transaction, or never.
func (l *ledger) firstUndecided() int64 {
	first := int64(never)
	for _, ops := range l.open {
		first = min(first, ops[0].row.Source())
	}
	return first
}

// neededFrom returns the highest offset from which a new ledger would come to the
// same state. Below it, each record is done and a checkpoint after it says so.
func (l *ledger) neededFrom() int64 {
	return max(min(l.pending.Least(), l.unrecorded.Least(), l.firstUndecided(), l.last.at), 0)
}
