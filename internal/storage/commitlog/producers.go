package commitlog

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// recentBatches is how many batches a client may have in flight.
const recentBatches = 5

// Producer is what a log knows of an idempotent producer. Unknown values are -1.
type Producer struct {
	ID               int64
	Epoch            int16
	LastSequence     int32
	LastTimestamp    int64
	CoordinatorEpoch int32
	TxnStartOffset   int64 // of its open transaction
}

type producer struct {
	epoch            int16
	count            int8 // of recent
	coordinatorEpoch int32
	lastTimestamp    int64
	txnStart         int64
	wroteTo          int64 // the offset after its last batch or marker
	// seenAt is when it last wrote. Expiry counts from there and not from
	// lastTimestamp, so that sending old records does not end idempotence.
	seenAt int64
	recent [recentBatches]sentBatch // in this epoch, newest first
}

type sentBatch struct {
	lastOffset, timestamp     int64
	lastSequence, offsetDelta int32
}

func describeBatch(b batch.Batch) sentBatch {
	return sentBatch{b.LastOffset(), b.MaxTimestamp(), b.LastSequence(), int32(b.LastOffset() - b.BaseOffset())}
}

var newProducer = producer{epoch: unknown, coordinatorEpoch: unknown, lastTimestamp: unknown, txnStart: unknown}

func (p *producer) lastSequence() int32 {
	if p.count == 0 {
		return unknown
	}
	return p.recent[0].lastSequence
}

// retriableFrom returns the last offset of its oldest recent batch, or never if there is none.
func (p *producer) retriableFrom() int64 {
	if p.count == 0 {
		return never
	}
	return p.recent[p.count-1].lastOffset
}

// producers is the state of idempotence and transactions. It has no lock, clock
// or I/O.
type producers struct {
	byID map[int64]*producer
	// unstable holds, by first offset, the transactions that are open or whose
	// markers may not be below the high watermark.
	unstable   []transaction
	ended      int   // so many at the front of unstable are known to have markers
	lent       bool  // a checkpoint is reading the values of byID
	oldestSeen int64 // at most the seenAt of any producer that can expire
	wroteTo    int64 // at least the wroteTo of any producer, expired ones too
	undo       undoLog
	changes    producerChanges
}

// hasState reports whether logs keep track of a producer id.
func hasState(id int64) bool { return id >= 0 && id != batch.BrokerProducerID }

// check returns why b must be refused, or its original if it is a duplicate.
func (ps *producers) check(b batch.Batch, m marker, origin Origin) (Appended, error) {
	id := b.ProducerID()
	if !hasState(id) {
		return Appended{}, nil
	}
	p := cmp.Or(ps.byID[id], &newProducer)
	if b.ProducerEpoch() < p.epoch {
		return Appended{}, errcode.Errorf(kerr.InvalidProducerEpoch,
			"producer %d wrote with epoch %d, but epoch %d has replaced it", id, b.ProducerEpoch(), p.epoch)
	}
	if b.Control() {
		return Appended{}, p.checkMarker(b, m, origin)
	}
	if origin == FromClient || origin == FromClientV2 {
		if original, ok := p.original(b); ok {
			return original, nil
		}
		if err := p.checkSequence(b, origin); err != nil {
			return Appended{}, err
		}
	}
	if p.txnStart != unknown && !b.Transactional() {
		return Appended{}, errcode.Errorf(kerr.InvalidTxnState,
			"producer %d wrote outside the transaction that it has had open since offset %d", id, p.txnStart)
	}
	return Appended{}, nil
}

func (p *producer) original(b batch.Batch) (Appended, bool) {
	if b.ProducerEpoch() == p.epoch {
		resent := describeBatch(b)
		for _, sent := range slices.Backward(p.recent[:p.count]) {
			if sent.lastSequence == resent.lastSequence && sent.offsetDelta == resent.offsetDelta {
				return Appended{sent.lastOffset - int64(sent.offsetDelta), sent.lastOffset, sent.timestamp, true}, true
			}
		}
	}
	return Appended{}, false
}

func (p *producer) checkSequence(b batch.Batch, origin Origin) error {
	var want int32
	switch {
	case p.epoch == unknown && (origin != FromClientV2 || !b.Transactional()):
		return nil // its state may have expired, so it may go on from anywhere
	case p.epoch == b.ProducerEpoch():
		want = (p.lastSequence() + 1) & math.MaxInt32
	}
	if b.BaseSequence() == want {
		return nil
	}
	return errcode.Errorf(kerr.OutOfOrderSequenceNumber,
		"producer %d, epoch %d, sent sequence %d where %d was due", b.ProducerID(), b.ProducerEpoch(), b.BaseSequence(), want)
}

// apply records a batch that starts at the given position. If the batch aborts a
// transaction, it returns the entry for the aborted table.
func (ps *producers) apply(b batch.Batch, m marker, at Position, now int64) (aborted entry, ok bool) {
	id := b.ProducerID()
	if !hasState(id) {
		return entry{}, false
	}
	p := ps.byID[id]
	if p == nil {
		ps.forgetSurplus()
		p = ps.add(id)
	}
	p = ps.toChange(id, p)
	if p.wroteTo <= ps.undo.next {
		ps.undo.add(ps.remember(id, p, b.LastOffset()))
	}
	p.wroteTo, ps.wroteTo = b.LastOffset()+1, b.LastOffset()+1
	if p.epoch != b.ProducerEpoch() {
		p.epoch, p.count = b.ProducerEpoch(), 0
	}
	p.lastTimestamp, p.seenAt = b.MaxTimestamp(), now
	ps.oldestSeen = min(ps.oldestSeen, now)
	if b.Control() {
		return ps.endTransaction(p, b, m)
	}
	copy(p.recent[1:], p.recent[:])
	p.recent[0], p.count = describeBatch(b), min(p.count+1, recentBatches)
	if b.Transactional() && p.txnStart == unknown {
		p.txnStart = at.Offset
		ps.unstable = append(ps.unstable, transaction{first: at, markerOffset: never})
	}
	return entry{}, false
}

// lend returns the producers as they are now, to be read without the log's lock: all of
// them, or those that have changed, with the ids of those that are gone. The borrower
// clears lent when it has done.
func (ps *producers) lend(all bool) (lent producers, removed []int64) {
	ps.lent = true
	lent = producers{wroteTo: ps.wroteTo, undo: ps.undo}
	lent.undo.entries = slices.Clone(ps.undo.entries)
	if all {
		lent.byID = maps.Clone(ps.byID)
		return lent, nil
	}
	lent.byID = map[int64]*producer{}
	for id := range ps.changes.after {
		if p := ps.byID[id]; p != nil {
			lent.byID[id] = p
		} else {
			removed = append(removed, id)
		}
	}
	return lent, removed
}

// toChange returns p, or a copy in its place if p is lent.
func (ps *producers) toChange(id int64, p *producer) *producer {
	ps.changes.note(id, len(ps.byID))
	if ps.lent {
		p = new(*p)
		ps.byID[id] = p
	}
	return p
}

func (ps *producers) add(id int64) *producer {
	if ps.byID == nil {
		ps.byID = map[int64]*producer{}
	}
	p := newProducer
	ps.byID[id] = &p
	ps.changes.note(id, len(ps.byID))
	return &p
}

func (ps *producers) remove(id int64) {
	ps.changes.note(id, len(ps.byID))
	delete(ps.byID, id)
}

// expire forgets the producers that have been idle too long and have no open
// transaction. It reports whether anything changed.
func (ps *producers) expire(now, afterMs int64, age func(stamp, now int64) int64) (changed bool) {
	if len(ps.byID) == 0 || ps.oldestSeen != unknown && ps.oldestSeen <= now && now-ps.oldestSeen < afterMs {
		return false
	}
	ps.oldestSeen = now
	before := len(ps.byID)
	for id, p := range ps.byID {
		if p.seenAt == unknown || p.seenAt > now { // recovery has no clock, and an earlier one may have been ahead
			p = ps.toChange(id, p)
			p.seenAt, changed = now, true
		}
		switch {
		case p.txnStart != unknown:
		case age(p.seenAt, now) >= afterMs:
			ps.remove(id)
			changed = true
		default:
			ps.oldestSeen = min(ps.oldestSeen, p.seenAt)
		}
	}
	if len(ps.byID) == 0 {
		ps.byID = nil
	} else if len(ps.byID) < before/2 {
		ps.byID = maps.Collect(maps.All(ps.byID)) // a map never shrinks
	}
	return changed
}

func (p *producer) describe(id int64) Producer {
	return Producer{id, p.epoch, p.lastSequence(), p.lastTimestamp, p.coordinatorEpoch, p.txnStart}
}

// Producer returns the state of one producer.
func (l *Log) Producer(id int64) (Producer, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if p := l.producers.byID[id]; p != nil {
		return p.describe(id), true
	}
	return Producer{}, false
}

// Producers returns the state of every producer, by id.
func (l *Log) Producers() []Producer {
	l.mu.Lock()
	all := make([]Producer, 0, len(l.producers.byID))
	for id, p := range l.producers.byID {
		all = append(all, p.describe(id))
	}
	l.mu.Unlock()
	slices.SortFunc(all, func(a, b Producer) int { return cmp.Compare(a.ID, b.ID) })
	return all
}

// ProducerCount returns how many Producers would list.
func (l *Log) ProducerCount() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.producers.byID)
}
