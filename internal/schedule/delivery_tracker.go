package schedule

import (
	"slices"

	"github.com/pawlmq/pawl/internal/schedule/index"
)

// A deliveryTracker is what a leader knows beyond its ledger, under one leader epoch: which records
// it has put in the target, and which must wait. It is a state machine with no
// clock, lock or I/O, and none of it is ever stored.
type deliveryTracker struct {
	ledger *ledger

	// A delivery is in flight until the target's high watermark passes it. Then it is
	// confirmed, until the ledger has read a checkpoint of it.
	inFlight      []deliveryBatch
	inFlightBytes int
	delivered     index.Offsets // in flight or confirmed
	confirmed     index.Offsets
	covered       int64 // the target's offset below which all deliveries are confirmed
	// taken is what the index need not offer: delivered, in the window, blocked, or
	// held for a target that refuses it.
	taken index.Offsets

	ahead   map[index.ID]int64 // each id's last operation, of those above the high watermark
	blocked map[index.ID]index.Row
}

// A deliveryBatch is one batch of deliveries.
type deliveryBatch struct {
	end       int64 // in the target
	sizeBytes int
	sources   []int64
}

func newDeliveryTracker(l *ledger) *deliveryTracker {
	return &deliveryTracker{ledger: l, ahead: map[index.ID]int64{}, blocked: map[index.ID]index.Row{}}
}

// wants reports whether a record is still to be taken from the index.
func (t *deliveryTracker) wants(source int64) bool {
	return t.ledger.pending.Has(source) && !t.taken.Has(source)
}

// noteAppended notes deliveries that are in the target's log, by this leader or another.
func (t *deliveryTracker) noteAppended(f deliveryBatch) {
	for _, source := range f.sources {
		if t.ledger.pending.Has(source) {
			t.delivered.Add(source)
			t.taken.Add(source)
		}
	}
	t.inFlight, t.inFlightBytes = append(t.inFlight, f), t.inFlightBytes+f.sizeBytes
}

// confirm moves the deliveries below the target's high watermark from in flight to confirmed.
func (t *deliveryTracker) confirm(highWatermark int64) {
	t.covered = max(t.covered, highWatermark)
	landed := 0
	for ; landed < len(t.inFlight) && t.inFlight[landed].end <= t.covered; landed++ {
		t.inFlightBytes -= t.inFlight[landed].sizeBytes
		for _, source := range t.inFlight[landed].sources {
			if t.delivered.Has(source) {
				t.confirmed.Add(source)
			}
		}
	}
	t.inFlight = slices.Delete(t.inFlight, 0, landed)
}

// checkpoints returns what there is to record, in parts of at most maxSpans. A
// crash may keep only the first parts, so only the last moves on from the offset
// that was covered before.
func (t *deliveryTracker) checkpoints(before int64, maxSpans int) []checkpoint {
	done, parts := t.confirmed.Union(&t.ledger.unrecorded), []checkpoint{{targetOffset: before}}
	for s := range done.Spans() {
		if len(parts[len(parts)-1].done) == maxSpans {
			parts = append(parts, checkpoint{targetOffset: before})
		}
		last := &parts[len(parts)-1]
		last.done = append(last.done, s)
	}
	parts[len(parts)-1].targetOffset = t.covered
	return parts
}

// block sets a due record aside, and returns true, if a cancel or a replacement of it
// is neither committed nor aborted yet.
func (t *deliveryTracker) block(name index.ID, r index.Row) bool {
	if t.ahead[name] <= r.Source() && t.ledger.undecidedIDs[name].highest <= r.Source() {
		return false
	}
	t.blocked[name] = r
	return true
}

// decided learns from the ledger that an operation has had its effect, or never
// will. t may be nil.
func (t *deliveryTracker) decided(name index.ID, offset int64) {
	if t == nil || len(t.ahead)+len(t.blocked) == 0 {
		return
	}
	if t.ahead[name] <= offset {
		delete(t.ahead, name)
	}
	if r, ok := t.blocked[name]; ok {
		delete(t.blocked, name)
		t.taken.Remove(r.Source())
		t.ledger.fresh.Push(r)
	}
}

// retired learns from the ledger that a record is done, and reports whether it was
// delivered. t may be nil.
func (t *deliveryTracker) retired(source int64) bool {
	if t == nil || !t.taken.Remove(source) {
		return false
	}
	t.confirmed.Remove(source)
	return t.delivered.Remove(source)
}

// rewind gives back all that was taken and not delivered.
func (t *deliveryTracker) rewind() {
	t.taken = t.delivered.Union(&index.Offsets{})
	clear(t.blocked)
}
