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
func (c *deliveryTracker) wants(source int64) bool {
	return c.ledger.pending.Has(source) && !c.taken.Has(source)
}

// noteAppended notes deliveries that are in the target's log, by this leader or another.
func (c *deliveryTracker) noteAppended(f deliveryBatch) {
	for _, source := range f.sources {
		if c.ledger.pending.Has(source) {
			c.delivered.Add(source)
			c.taken.Add(source)
		}
	}
	c.inFlight, c.inFlightBytes = append(c.inFlight, f), c.inFlightBytes+f.sizeBytes
}

// confirm moves the deliveries below the target's high watermark from in flight to confirmed.
func (c *deliveryTracker) confirm(highWatermark int64) {
	c.covered = max(c.covered, highWatermark)
	landed := 0
	for ; landed < len(c.inFlight) && c.inFlight[landed].end <= c.covered; landed++ {
		c.inFlightBytes -= c.inFlight[landed].sizeBytes
		for _, source := range c.inFlight[landed].sources {
			if c.delivered.Has(source) {
				c.confirmed.Add(source)
			}
		}
	}
	c.inFlight = slices.Delete(c.inFlight, 0, landed)
}

// checkpoints returns what there is to record, in parts of at most maxSpans. A
// crash may keep only the first parts, so only the last moves on from the offset
// that was covered before.
func (c *deliveryTracker) checkpoints(before int64, maxSpans int) []checkpoint {
	done, parts := c.confirmed.Union(&c.ledger.unrecorded), []checkpoint{{targetOffset: before}}
	for s := range done.Spans() {
		if len(parts[len(parts)-1].done) == maxSpans {
			parts = append(parts, checkpoint{targetOffset: before})
		}
		last := &parts[len(parts)-1]
		last.done = append(last.done, s)
	}
	parts[len(parts)-1].targetOffset = c.covered
	return parts
}

// block sets a due record aside, and returns true, if a cancel or a replacement of it
// is neither committed nor aborted yet.
func (c *deliveryTracker) block(name index.ID, r index.Row) bool {
	if c.ahead[name] <= r.Source() && c.ledger.undecidedIDs[name].highest <= r.Source() {
		return false
	}
	c.blocked[name] = r
	return true
}

// decided learns from the ledger that an operation has had its effect, or never
// will. c may be nil.
func (c *deliveryTracker) decided(name index.ID, offset int64) {
	if c == nil || len(c.ahead)+len(c.blocked) == 0 {
		return
	}
	if c.ahead[name] <= offset {
		delete(c.ahead, name)
	}
	if r, ok := c.blocked[name]; ok {
		delete(c.blocked, name)
		c.taken.Remove(r.Source())
		c.ledger.fresh.Push(r)
	}
}

// retired learns from the ledger that a record is done, and reports whether it was
// delivered. c may be nil.
func (c *deliveryTracker) retired(source int64) bool {
	if c == nil || !c.taken.Remove(source) {
		return false
	}
	c.confirmed.Remove(source)
	return c.delivered.Remove(source)
}

// rewind gives back all that was taken and not delivered.
func (c *deliveryTracker) rewind() {
	c.taken = c.delivered.Union(&index.Offsets{})
	clear(c.blocked)
}
