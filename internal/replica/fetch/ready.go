package fetch

import "github.com/pawlmq/pawl/purgatory"

// diskAccess says whether a check may read the disk.
type diskAccess bool

const (
	mayReadDisk diskAccess = true
	memoryOnly  diskAccess = false
)

// A delayedFetch is a Fetch as the purgatory sees it.
type delayedFetch Fetch

// Ready runs on the goroutine that changed a partition, such as a producer's, so it must not
// wait for the disk.
func (d *delayedFetch) Ready() bool { return (*Fetch)(d).canAnswer(memoryOnly) }

func (d *delayedFetch) Complete(purgatory.Outcome) {
	if d.inbox != nil {
		for _, c := range d.cursors {
			c.stopListening()
		}
	}
	d.ready((*Fetch)(d))
}

// canAnswer reports whether the fetch has MinBytes to read, or anything else to report. Once it
// has said no, it looks only at the partitions that have changed since.
func (f *Fetch) canAnswer(disk diskAccess) bool {
	if s := f.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		// A fetch that was overtaken must leave the inbox to the later one.
		if s.closed || s.hasOvertaken(f) || !f.tally.whole && !s.anyResolved() {
			return true
		}
	}
	cursors := f.uncounted()
	f.tally.whole = false
	for _, c := range cursors {
		if c.inbox != nil && c.partition != nil {
			c.listen() // before looking, so that no change is missed
		}
		if f.reader.mustAnswer(c) {
			return true
		}
		if c.partition == nil {
			continue // like Kafka, report an unknown partition only with the others' answer
		}
		available, urgent := c.available(f, f.tally.comesFirst(c), disk)
		f.tally.count(c, available)
		if urgent || f.tally.bytes() >= int64(f.req.MinBytes) {
			return true
		}
	}
	f.tally.whole = true
	f.availableBytes.Store(f.tally.bytes())
	return false
}

// uncounted returns the cursors whose bytes the tally may lack, in the order to read them.
func (f *Fetch) uncounted() []*cursor {
	switch {
	case f.tally.whole && f.session != nil:
		return inReadOrder(f.session.activatePosted())
	case f.tally.whole && f.inbox != nil:
		return inReadOrder(f.inbox.take())
	}
	cursors := f.cursors
	if f.session != nil {
		cursors = f.session.activeCursors()
	}
	f.tally.reset(cursors)
	return cursors
}

// A tally adds up the bytes that a fetch could be answered with.
type tally struct {
	whole        bool  // it covers every cursor that is not in the inbox
	withinLimits int64 // the sum of the cursors' countedBytes
	// The answer's first batch is sent even if it exceeds its partition's limit.
	first       *cursor
	firstExcess int64
}

func (t *tally) reset(cursors []*cursor) {
	*t = tally{}
	for _, c := range cursors {
		c.countedBytes = 0
	}
}

func (t *tally) bytes() int64 { return t.withinLimits + t.firstExcess }

// comesFirst reports whether no partition before c's has any bytes.
func (t *tally) comesFirst(c *cursor) bool { return t.first == nil || c.rank <= t.first.rank }

// count replaces what was counted for c.
func (t *tally) count(c *cursor, available int64) {
	withinLimit := min(available, int64(max(c.MaxBytes, 0)))
	t.withinLimits += withinLimit - c.countedBytes
	c.countedBytes = withinLimit
	if available > 0 && t.comesFirst(c) {
		t.first, t.firstExcess = c, available-withinLimit
	}
}
