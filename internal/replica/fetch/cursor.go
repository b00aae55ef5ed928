package fetch

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A cursor is a reader's place in one partition. It lasts for one fetch, or for as long as a
// session holds it.
type cursor struct {
	Wanted
	partition    *Partition // nil while the Ref names nothing
	topicName    string     // that a TopicID was last known to have
	rank         uint64     // the lowest is read first
	countedBytes int64      // in the tally of the fetch that waits
	memo
	listener
	sessionState
}

// anyResolved reports whether a cursor names a partition that exists.
func anyResolved(cursors []*cursor) bool {
	return slices.ContainsFunc(cursors, func(c *cursor) bool { return c.partition != nil })
}

// A memo is what a cursor has learned about its offset. It is dropped when the offset or the
// partition changes.
type memo struct {
	// Where the offset is in the log, so that a parked fetch need only subtract.
	located         bool
	from            commitlog.Position
	firstBatchBytes int64 // 0 if it is unknown

	// The last question to SkipGap, and its answer.
	gapStart, gapEnd int64

	// Whether a follower's offset has been reported to the Host, and under which revision of
	// the partition's record. The Host may forget it when the record changes.
	reported         bool
	reportedRevision int64
}

func (m *memo) reportedAt(revision int64) bool { return m.reported && m.reportedRevision == revision }

// resolve finds the partition that the cursor names now.
func (c *cursor) resolve(s *Server, byID bool) error {
	p, topic := s.cfg.Find(c.Ref, byID)
	if p != c.partition { // a reopened partition has the same record, but has heard from no follower
		c.partition, c.memo = p, memo{}
	}
	if topic != "" {
		c.topicName = topic
	}
	switch {
	case p != nil:
		return nil
	case !byID || topic != "":
		return partition.ErrUnknown
	case c.topicName == "":
		return partition.ErrUnknownTopicID
	}
	if namesake, _ := s.cfg.Find(partition.Ref{Topic: c.topicName, Index: c.Index}, false); namesake != nil {
		return errcode.Errorf(kerr.InconsistentTopicID, "%s was deleted and made again", c.topicName)
	}
	return partition.ErrUnknown
}

// check returns the partition's state, or why the cursor cannot read on.
func (c *cursor) check(f *Fetch, disk diskAccess) (v partition.View, diverged *Divergence, err error) {
	v, log := c.partition.host.View(), c.partition.Log
	if err := v.CheckLeader(c.CurrentEpoch); err != nil {
		return v, nil, err
	}
	if err := log.DamagedTail(); err != nil && c.Offset >= log.End().Offset {
		return v, nil, err
	}
	start := log.StartOffset()
	if err := f.reader.admit(f, c, v, start); err != nil {
		return v, nil, err
	}
	if c.LastEpoch >= 0 && c.Offset >= start {
		epoch, end := log.EndOfEpoch(c.LastEpoch)
		if epoch < 0 || end < 0 {
			return v, nil, errcode.Errorf(kerr.OffsetOutOfRange, "%s has had no leader epoch %d", v.Name, c.LastEpoch)
		}
		if end < c.Offset {
			end = f.reader.epochEnd(c, end, disk)
		}
		if epoch < c.LastEpoch || end < c.Offset {
			return v, &Divergence{epoch, end}, nil
		}
	}
	if end := log.End().Offset; c.Offset < start || c.Offset > end {
		return v, nil, errcode.Errorf(kerr.OffsetOutOfRange, "%s holds offsets %d to %d, not %d", v.Name, start, end, c.Offset)
	}
	return v, nil, nil
}

// available returns how many bytes a read would give, or else that the fetch should be answered
// now. first says that no partition before this one has any bytes, so its first batch would be
// sent whatever its size.
func (c *cursor) available(f *Fetch, first bool, disk diskAccess) (bytes int64, urgent bool) {
	v, diverged, err := c.check(f, disk)
	if err != nil || diverged != nil {
		return 0, true
	}
	end := f.reader.end(f, c.partition, v.HighWatermark)
	if c.locateAt(end) {
		return 0, false
	}
	limit := int64(max(c.MaxBytes, 0))
	needsFirstBatch := first && c.firstBatchBytes == 0 && end.Bytes-c.from.Bytes > limit
	if disk == mayReadDisk && f.req.MinBytes > 1 && (!c.located || needsFirstBatch) {
		c.locateOnDisk()
	}
	switch {
	case c.Offset > end.Offset:
		return 0, false
	case f.req.MinBytes == 1, !c.located: // if locateOnDisk has failed, the read will report why
		return 1, true
	}
	bytes = end.Bytes - c.from.Bytes
	if end.Offset == c.Offset+1 {
		c.firstBatchBytes = bytes // one record is one batch
	}
	// A first batch of unknown size counts only up to the limit, as in Kafka's DelayedFetch.
	if first {
		limit = max(limit, c.firstBatchBytes)
	}
	return min(bytes, limit), false
}

// locateAt reports whether the cursor is at end, in which case its position is known for free.
func (c *cursor) locateAt(end commitlog.Position) bool {
	if c.Offset == end.Offset {
		c.located, c.from, c.firstBatchBytes = true, end, 0
	}
	return c.Offset == end.Offset
}

func (c *cursor) locateOnDisk() {
	log := c.partition.Log
	span, err := log.Read(c.Offset, log.End(), 0, true)
	c.located, c.from, c.firstBatchBytes = err == nil, span.Start, int64(span.Len())
	span.Release()
}
