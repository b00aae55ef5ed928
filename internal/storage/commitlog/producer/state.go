// Package producer owns one log's producer state, as Kafka's ProducerStateManager does: the sequence
// numbers that make writes idempotent, and the transactions that hold back the last stable offset.
// It is a state machine with no lock, clock or I/O.
//
// Of Pawl's packages it may import batch, errcode, fileformat and invariant.
package producer

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sort"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

const (
	unknown = -1
	never   = math.MaxInt64

	// MaxPerLog is the most producers that a leader admits to one log.
	MaxPerLog = 100_000
	// recentBatches is how many batches a client may have in flight, and so may retry.
	recentBatches = 5
)

// State is all that a log knows of its producers. The zero State is empty.
type State struct {
	byID map[int64]*entry
	// unstable holds, by first offset, the transactions that are open or whose markers may not be
	// below the high watermark yet.
	unstable   []transaction
	ended      int   // this many at the front of unstable are known to have markers
	oldestSeen int64 // at most the seenAt of any producer that can expire
	wroteTo    int64 // at least the wroteTo of every producer, even an expired one
	undo       undoLog
	changes    changes
	shared     bool // a Snapshot is reading the entries, so they are copied before a change
}

// An entry is the state of one producer.
type entry struct {
	epoch            int16
	count            int8 // of recent
	coordinatorEpoch int32
	lastTimestamp    int64
	txnStart         int64 // the first offset of its open transaction, or unknown
	wroteTo          int64 // the offset after its last batch or marker
	// seenAt is the broker's time of its last write. Expiry counts from there and not from
	// lastTimestamp, so that sending old records does not end idempotence.
	seenAt int64
	recent [recentBatches]sentBatch // in this epoch, newest first
}

var newEntry = entry{epoch: unknown, coordinatorEpoch: unknown, lastTimestamp: unknown, txnStart: unknown}

func (p *entry) lastSequence() int32 {
	if p.count == 0 {
		return unknown
	}
	return p.recent[0].lastSequence
}

type sentBatch struct {
	lastOffset, timestamp     int64
	lastSequence, offsetDelta int32
}

func describeBatch(b batch.Batch) sentBatch {
	return sentBatch{b.LastOffset(), b.MaxTimestamp(), b.LastSequence(), int32(b.LastOffset() - b.BaseOffset())}
}

// Position is where a batch starts: its offset, and the bytes appended to the log before it.
type Position struct{ Offset, Bytes int64 }

type transaction struct {
	first        Position
	markerOffset int64 // never, while it is open
}

// A Marker is the record of a control batch.
type Marker struct {
	Present, Commit  bool
	CoordinatorEpoch int32
}

// MarkerOf returns the zero Marker for a data batch, and for a control batch that compaction has emptied.
func MarkerOf(b batch.Batch) (Marker, error) {
	if !b.Control() || b.Count() == 0 {
		return Marker{}, nil
	}
	commit, epoch, err := b.Marker()
	return Marker{true, commit, epoch}, err
}

// An Abort is an aborted transaction, like Kafka's AbortedTxn.
type Abort struct {
	ProducerID, FirstOffset, MarkerOffset int64
	// StableOffset is the last stable offset after the marker: no transaction that ends later starts below it.
	StableOffset int64
}

// Tracked reports whether logs keep state for a producer id.
func Tracked(id int64) bool { return id >= 0 && id != batch.BrokerProducerID }

// Rules says which checks a batch must pass, besides those of its epoch.
type Rules struct {
	FromClient bool // its sequence numbers are checked
	TxnV2      bool // it belongs to a transaction of version 2 (KIP-890)
}

// Original says where a batch is in the log. Duplicate is set if it was there before.
type Original struct {
	BaseOffset, LastOffset int64
	Timestamp              int64 // the batch's greatest
	Duplicate              bool
}

// Check returns why b must be refused, or the original if b is a retry of a recent batch.
func (ps *State) Check(b batch.Batch, m Marker, rules Rules) (Original, error) {
	id := b.ProducerID()
	if !Tracked(id) {
		return Original{}, nil
	}
	p := cmp.Or(ps.byID[id], &newEntry)
	if b.ProducerEpoch() < p.epoch {
		return Original{}, errcode.Errorf(kerr.InvalidProducerEpoch,
			"producer %d wrote with epoch %d, but epoch %d has replaced it", id, b.ProducerEpoch(), p.epoch)
	}
	if b.Control() {
		return Original{}, p.checkMarker(b, m, rules)
	}
	if rules.FromClient {
		if original := p.findOriginal(b); original.Duplicate {
			return original, nil
		}
		if err := p.checkSequence(b, rules); err != nil {
			return Original{}, err
		}
	}
	if p.txnStart != unknown && !b.Transactional() {
		return Original{}, errcode.Errorf(kerr.InvalidTxnState,
			"producer %d wrote outside the transaction that it has had open since offset %d", id, p.txnStart)
	}
	return Original{}, nil
}

func (p *entry) findOriginal(b batch.Batch) Original {
	if b.ProducerEpoch() == p.epoch {
		resent := describeBatch(b)
		for _, sent := range slices.Backward(p.recent[:p.count]) {
			if sent.lastSequence == resent.lastSequence && sent.offsetDelta == resent.offsetDelta {
				return Original{sent.lastOffset - int64(sent.offsetDelta), sent.lastOffset, sent.timestamp, true}
			}
		}
	}
	return Original{}
}

func (p *entry) checkSequence(b batch.Batch, rules Rules) error {
	var want int32
	switch {
	case p.epoch == unknown && (!rules.TxnV2 || !b.Transactional()):
		return nil // its state may have expired, so it may go on from any sequence
	case p.epoch == b.ProducerEpoch():
		want = (p.lastSequence() + 1) & math.MaxInt32
	}
	if b.BaseSequence() == want {
		return nil
	}
	return errcode.Errorf(kerr.OutOfOrderSequenceNumber, "producer %d, epoch %d, sent sequence %d where %d was due",
		b.ProducerID(), b.ProducerEpoch(), b.BaseSequence(), want)
}

func (p *entry) checkMarker(b batch.Batch, m Marker, rules Rules) error {
	// With no transaction open, a marker of the same epoch is a harmless retry.
	mustBump := rules.TxnV2 && !rules.FromClient && p.txnStart != unknown && p.epoch != math.MaxInt16
	if mustBump && b.ProducerEpoch() == p.epoch {
		return errcode.Errorf(kerr.InvalidProducerEpoch,
			"a marker of epoch %d is too late to end the transaction that producer %d began in that epoch",
			p.epoch, b.ProducerID())
	}
	if m.CoordinatorEpoch < p.coordinatorEpoch {
		return errcode.Errorf(kerr.TransactionCoordinatorFenced,
			"a marker for producer %d came from coordinator epoch %d, but epoch %d has replaced it",
			b.ProducerID(), m.CoordinatorEpoch, p.coordinatorEpoch)
	}
	return nil
}

// Apply records a batch that follows bytesBefore bytes of the log. If the batch aborts a
// transaction, it returns that transaction.
func (ps *State) Apply(b batch.Batch, m Marker, bytesBefore, now int64) (abort Abort, aborts bool) {
	id := b.ProducerID()
	if !Tracked(id) {
		return Abort{}, false
	}
	p := ps.byID[id]
	if p == nil {
		ps.forgetSurplus()
		p = ps.add(id)
	}
	p = ps.writable(id, p)
	if p.wroteTo <= ps.undo.next {
		ps.undo.add(ps.undoEntry(id, p, b.LastOffset()))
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
		p.txnStart = b.BaseOffset()
		ps.unstable = append(ps.unstable, transaction{Position{p.txnStart, bytesBefore}, never})
	}
	return Abort{}, false
}

func (ps *State) endTransaction(p *entry, b batch.Batch, m Marker) (abort Abort, aborts bool) {
	if m.Present {
		p.coordinatorEpoch = m.CoordinatorEpoch
	}
	first := p.txnStart
	if first == unknown {
		return Abort{}, false
	}
	txn := &ps.unstable[ps.findUnstable(first)]
	invariant.Check(txn.first.Offset == first, "every open transaction is among the unstable ones")
	p.txnStart, txn.markerOffset = unknown, b.BaseOffset()
	if !m.Present || m.Commit {
		return Abort{}, false
	}
	stable := b.LastOffset() + 1
	for ps.ended < len(ps.unstable) && ps.unstable[ps.ended].markerOffset != never {
		ps.ended++
	}
	if ps.ended < len(ps.unstable) {
		stable = ps.unstable[ps.ended].first.Offset
	}
	return Abort{b.ProducerID(), first, b.BaseOffset(), stable}, true
}

// findUnstable returns the index of the transaction that starts at first, or where it belongs.
func (ps *State) findUnstable(first int64) int {
	return sort.Search(len(ps.unstable), func(i int) bool { return ps.unstable[i].first.Offset >= first })
}

// DropStable forgets the transactions whose markers are below the high watermark.
func (ps *State) DropStable(highWatermark int64) {
	ps.unstable = slices.DeleteFunc(ps.unstable, func(t transaction) bool { return t.markerOffset < highWatermark })
	ps.ended = 0
}

// FirstUnstable returns the start of the first transaction that is open, or whose marker is not
// below the high watermark. It may call DropStable. With no such transaction the offset is math.MaxInt64.
func (ps *State) FirstUnstable(highWatermark int64) Position {
	if len(ps.unstable) > 0 && ps.unstable[0].markerOffset < highWatermark {
		ps.DropStable(highWatermark)
	}
	if len(ps.unstable) == 0 {
		return Position{Offset: never}
	}
	return ps.unstable[0].first
}

// writable notes that p is about to change. It returns p, or a copy in its place if a Snapshot reads p.
func (ps *State) writable(id int64, p *entry) *entry {
	ps.changes.note(id, len(ps.byID))
	if ps.shared {
		p = new(*p)
		ps.byID[id] = p
	}
	return p
}

func (ps *State) add(id int64) *entry {
	if ps.byID == nil {
		ps.byID = map[int64]*entry{}
	}
	p := newEntry
	ps.byID[id] = &p
	ps.changes.note(id, len(ps.byID))
	return &p
}

func (ps *State) remove(id int64) {
	ps.changes.note(id, len(ps.byID))
	delete(ps.byID, id)
}

// Expire forgets the producers that have not written for afterMs and have no open transaction. It
// reports whether anything changed.
func (ps *State) Expire(now, afterMs int64, age func(timestamp, now int64) int64) (changed bool) {
	if len(ps.byID) == 0 || ps.oldestSeen != unknown && ps.oldestSeen <= now && now-ps.oldestSeen < afterMs {
		return false
	}
	ps.oldestSeen = now
	before := len(ps.byID)
	for id, p := range ps.byID {
		if p.seenAt == unknown || p.seenAt > now { // recovery has no clock, and an earlier clock may have been ahead
			p = ps.writable(id, p)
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

// ExpireByTimestamp is like Expire, but goes by the timestamp of each producer's last record.
func (ps *State) ExpireByTimestamp(now, afterMs int64) (changed bool) {
	return ps.forget(func(p *entry) bool { return p.lastTimestamp >= 0 && now-p.lastTimestamp >= afterMs })
}

// forget drops the chosen producers, except those with an open transaction.
func (ps *State) forget(chosen func(*entry) bool) (changed bool) {
	for id, p := range ps.byID {
		if p.txnStart == unknown && chosen(p) {
			ps.remove(id)
			changed = true
		}
	}
	return changed
}

// forgetSurplus bounds the state of a follower or a recovery, which cannot refuse a producer. It
// keeps the last MaxPerLog to write, and these include all that the leader still knows.
func (ps *State) forgetSurplus() {
	const slack = MaxPerLog / 10
	if n := len(ps.byID); n <= MaxPerLog || n%slack != 0 {
		return
	}
	ends := make([]int64, 0, len(ps.byID))
	for _, p := range ps.byID {
		ends = append(ends, p.wroteTo)
	}
	slices.Sort(ends)
	oldestKept := ends[len(ends)-MaxPerLog]
	ps.forget(func(p *entry) bool { return p.wroteTo < oldestKept })
}

// Info describes one producer. Unknown values are -1.
type Info struct {
	ID               int64
	Epoch            int16
	LastSequence     int32
	LastTimestamp    int64
	CoordinatorEpoch int32
	TxnStartOffset   int64 // of its open transaction
}

func (p *entry) describe(id int64) Info {
	return Info{id, p.epoch, p.lastSequence(), p.lastTimestamp, p.coordinatorEpoch, p.txnStart}
}

// Get describes one producer, if it is known.
func (ps *State) Get(id int64) (Info, bool) {
	if p := ps.byID[id]; p != nil {
		return p.describe(id), true
	}
	return Info{}, false
}

// All yields every producer, in no order.
func (ps *State) All(yield func(Info) bool) {
	for id, p := range ps.byID {
		if !yield(p.describe(id)) {
			return
		}
	}
}

// Len returns the number of producers.
func (ps *State) Len() int { return len(ps.byID) }

// WroteTo returns an offset from which on no producer has written.
func (ps *State) WroteTo() int64 { return ps.wroteTo }

// A LastWrite identifies the batches from which a producer's state can be rebuilt.
type LastWrite struct {
	Epoch int16
	// From is the last offset of the oldest batch that may be retried. It is math.MaxInt64 if the
	// epoch has only a marker.
	From int64
}

// LastWrites returns, by producer id, the batches whose headers compaction must keep.
func (ps *State) LastWrites() map[int64]LastWrite {
	writes := make(map[int64]LastWrite, len(ps.byID))
	for id, p := range ps.byID {
		write := LastWrite{p.epoch, never}
		if p.count > 0 {
			write.From = p.recent[p.count-1].lastOffset
		}
		writes[id] = write
	}
	return writes
}
