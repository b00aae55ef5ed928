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

	pending      index.Offsets // source offsets of the records that are committed and not done
	unrecorded   index.Offsets // cancelled or replaced, and in no checkpoint yet
	sizeEstimate sizeEstimate
	last         checkpointed

	open         map[int64][]operation // undecided transactions, by producer id
	undecided    int                   // operations in them
	undecidedIDs map[index.ID]undecidedID

	// These three have not yet been written to the index on disk, or looked up there.
	fresh   index.RowHeap      // due rows
	latest  map[index.ID]int64 // the source offset of each id's newest record
	cancels []index.Row        // id rows; each drops its id's records below its offset

	tracker *deliveryTracker // nil unless this replica leads
	parser  parser
}

// checkpointed is where the latest checkpoint is, and how much of the target it covers.
type checkpointed struct {
	at           int64 // -1 if there is none
	epoch        int32
	targetOffset int64
}

// An operation schedules, replaces or cancels a record. It is an entry without its bytes.
type operation struct {
	row    index.Row
	id     index.ID
	cancel bool
}

// An undecidedID is the state of an id that undecided transactions name.
type undecidedID struct {
	undecided   int   // operations
	highest     int64 // the highest offset among them
	lastApplied int64 // the highest offset that has taken effect since the first of them
}

func newLedger(start int64) *ledger {
	return &ledger{
		base: start, position: start, last: checkpointed{at: -1},
		open: map[int64][]operation{}, undecidedIDs: map[index.ID]undecidedID{}, latest: map[index.ID]int64{},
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
			l.applyCheckpoint(c)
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
			l.takeEffect(op, e.sizeBytes)
		case l.pending.Has(e.source):
			l.fresh.Push(op.row)
		case e.from < l.base:
			// This is a copy whose original was deleted before reading began. If it was cancelled
			// while it was being copied, a later checkpoint says so.
			l.takeEffect(op, e.sizeBytes)
		}
	})
}

func (l *ledger) postpone(producerID int64, op operation) {
	l.open[producerID] = append(l.open[producerID], op)
	l.undecided++
	if op.id != (index.ID{}) {
		c := l.undecidedIDs[op.id]
		c.undecided, c.highest = c.undecided+1, max(c.highest, op.row.Source())
		l.undecidedIDs[op.id] = c
	}
}

func (l *ledger) endTransaction(producerID int64, commit bool) {
	ops := l.open[producerID]
	delete(l.open, producerID)
	l.undecided -= len(ops)
	for _, op := range ops {
		if commit && op.row.Source() >= l.undecidedIDs[op.id].lastApplied {
			l.takeEffect(op, int(op.row.SizeBytes()*3/4))
		}
		if op.id == (index.ID{}) {
			continue
		}
		if c := l.undecidedIDs[op.id]; c.undecided > 1 {
			c.undecided--
			l.undecidedIDs[op.id] = c
		} else {
			delete(l.undecidedIDs, op.id)
		}
		l.tracker.decided(op.id, op.row.Source())
	}
}

// takeEffect gives a committed operation its effect.
func (l *ledger) takeEffect(op operation, sizeBytes int) {
	source := op.row.Source()
	if op.id != (index.ID{}) {
		earlier, known := l.latest[op.id]
		if known && earlier > source {
			return // a copy of a record that was replaced
		}
		if known && earlier < source {
			l.drop(earlier)
		}
		// The id's records on disk were dropped for the earlier operation, unless that was a copy.
		if !known || earlier < l.base {
			l.cancels = append(l.cancels, index.IDRow(op.id, source))
		}
		l.latest[op.id] = source
		if c, ok := l.undecidedIDs[op.id]; ok {
			c.lastApplied = max(c.lastApplied, source)
			l.undecidedIDs[op.id] = c
		}
		l.tracker.decided(op.id, source)
	}
	if !op.cancel {
		l.pending.Add(source)
		l.fresh.Push(op.row)
		l.sizeEstimate.add(source, sizeBytes)
	}
}

// drop drops a record that a later one with its id has cancelled or replaced.
func (l *ledger) drop(source int64) {
	if l.retire(source) {
		l.unrecorded.Add(source)
	}
}

// applyCheckpoint forgets the records that a checkpoint lists as done.
func (l *ledger) applyCheckpoint(c *checkpoint) {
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
	l.sizeEstimate.remove(source, l.tracker.retired(source), l.pending.Count())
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
