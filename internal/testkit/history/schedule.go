package history

import (
	"math"
	"slices"
	"time"
)

// due returns the earliest time, by a node's own clock, at which the node may deliver w.
func (c *checker) due(w *Write) time.Time {
	if !w.DeliverAt.IsZero() {
		return w.DeliverAt.Truncate(time.Millisecond)
	}
	return w.Start.Add(w.DeliverAfter - c.ClockBehind).Truncate(time.Millisecond)
}

func (c *checker) checkSchedule() {
	type name struct {
		partition Partition
		id        string
	}
	sameID := map[name][]*Write{}
	for _, w := range c.Writes {
		if w.ScheduleID != "" {
			sameID[name{w.Partition, w.ScheduleID}] = append(sameID[name{w.Partition, w.ScheduleID}], w)
		}
	}
	for _, r := range c.Reads {
		if w := c.writes[r.Value]; w != nil && w.Partition != r.Partition && r.At.Add(c.ClockAhead).Before(c.due(w)) {
			c.report(Early, "%s read %s at %s, and it was due at %s", r.Name, w, clock(r.At), clock(c.due(w)))
		}
	}
	for _, w := range c.Writes {
		if w.Partition != w.Partition.target() && !w.Cancel {
			c.checkDelivery(w, sameID[name{w.Partition, w.ScheduleID}])
		}
	}
}

func (c *checker) checkDelivery(w *Write, sameID []*Write) {
	target := c.log(w.Partition.target())
	offsets := target.offsets[w.Value]
	// mayDrop reports whether another write with the same id may have replaced or canceled w.
	mayDrop := func(other *Write) bool {
		return other != w && !c.ended(other.Transaction, aborted) && (!other.Acked || !w.Acked || other.Offset > w.Offset)
	}
	winner := slices.IndexFunc(sameID, func(other *Write) bool {
		at, ok := settled(other.Call, other.Transaction)
		return ok && w.Acked && mayDrop(other) && at.Add(c.ClockAhead).Before(c.due(w))
	})
	if len(offsets) == 0 {
		expires := c.Trimmed[w.Partition.target()] == math.MaxInt64 // so w may have been delivered and deleted unread
		if winner >= 0 {
			c.totals.Canceled++
		} else if !expires && w.Acked && c.ended(w.Transaction, committed) && !slices.ContainsFunc(sameID, mayDrop) {
			c.report(Lost, "%s was due at %s, and was never delivered", w, clock(c.due(w)))
		}
		return
	}
	c.totals.Delivered++
	c.served(w.Transaction, "%s was delivered at offset %d", w, offsets[0])
	if len(offsets) > 1 {
		c.report(Duplicated, "%s was delivered at offsets %v", w, offsets)
	}
	if at := time.UnixMilli(target.slots[offsets[0]].TimestampMs); at.Before(c.due(w)) {
		c.report(Early, "%s was delivered at %s, and due at %s", w, clock(at), clock(c.due(w)))
	}
	if winner >= 0 {
		c.report(Uncanceled, "%s, due at %s, was delivered in spite of %s", w, clock(c.due(w)), sameID[winner])
	}
}
