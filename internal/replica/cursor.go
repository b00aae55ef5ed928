package replica

import (
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A cursor is a consumer's place in one partition. It lasts for one fetch, or
// for as long as a session holds it.
type cursor struct {
	FetchPartition
	partition *Partition // nil while the reference names nothing
	name      string     // that a TopicID was last known to have

	// Where Offset is in the log, so that a parked fetch need only subtract.
	located         bool
	from            commitlog.Position
	firstBatchBytes int // 0 until it is needed

	// Whether the partition has heard this place from a follower, and under which
	// revision of its record. It may forget when that changes.
	heard         bool
	heardRevision int64

	sessionState
}

func (c *cursor) heardAt(revision int64) bool { return c.heard && c.heardRevision == revision }

// resolve finds the partition that the cursor names now.
func (c *cursor) resolve(m *Manager, byID bool) (err error) {
	var topic *Topic
	if !byID {
		topic = m.Topic(c.Topic)
	} else if topic = m.TopicByID(c.TopicID); topic != nil {
		c.name = topic.Name
	} else if c.name == "" {
		err = ErrUnknownTopicID
	} else if _, missing := m.Topic(c.name).Partition(c.Index); missing == nil {
		err = errcode.Errorf(kerr.InconsistentTopicID, "%s was deleted and made again", c.name)
	}
	var p *Partition
	if err == nil {
		p, err = topic.Partition(c.Index)
	}
	if p != c.partition { // a reopened one has the same record, but has heard nothing
		c.partition, c.located, c.heard = p, false, false
	}
	return err
}

// A Divergence tells a consumer where its records stop being the leader's.
type Divergence struct {
	Epoch     int32
	EndOffset int64
}

// check returns the partition's state, or why the cursor cannot read on.
func (c *cursor) check(req *FetchRequest) (v view, diverged *Divergence, err error) {
	p := c.partition
	if v, err = p.lead(c.CurrentEpoch); err != nil {
		return v, nil, err
	}
	if req.Replica != NoReplica && !p.hasFollower(req.Replica) {
		// Kafka has one that names an epoch wait for a newer.
		code := kerr.NotLeaderForPartition
		if c.CurrentEpoch != AnyEpoch {
			code = kerr.UnknownLeaderEpoch
		}
		return v, nil, errcode.Errorf(code, "the fetcher is not a replica of %v", p)
	}
	if err := p.log.Breach(); err != nil && c.Offset >= p.log.End().Offset {
		return v, nil, err
	}
	start := p.log.StartOffset()
	if req.Replica != NoReplica && c.LastEpoch < 0 && c.LogStartOffset == c.Offset && c.Offset > start && !p.trusts(req.Replica) {
		// What it deleted need not be what is here now, after an unclean election.
		return v, nil, errcode.Errorf(kerr.OffsetOutOfRange, "%v starts at offset %d, before the empty replica", p, start)
	}
	if c.LastEpoch >= 0 && c.Offset >= start {
		epoch, end := p.log.EndOfEpoch(c.LastEpoch)
		if epoch < 0 || end < 0 {
			return v, nil, errcode.Errorf(kerr.OffsetOutOfRange, "%v has had no leader epoch %d", p, c.LastEpoch)
		}
		if end < c.Offset && req.Replica == NoReplica {
			end = p.pastGap(end)
		}
		if epoch < c.LastEpoch || end < c.Offset {
			return v, &Divergence{epoch, end}, nil
		}
	}
	if end := p.log.End().Offset; c.Offset < start || c.Offset > end {
		return v, nil, errcode.Errorf(kerr.OffsetOutOfRange, "%v holds offsets %d to %d, not %d", p, start, end, c.Offset)
	}
	return v, nil, nil
}

// available returns how many bytes a read would give, or else that it would have
// something to report that should not wait. first says that no partition before
// this one has any, so its first batch would be sent whatever its size.
func (c *cursor) available(req *FetchRequest, first bool) (bytes int64, urgent bool) {
	v, diverged, err := c.check(req)
	if err != nil || diverged != nil {
		return 0, true
	}
	if req.Replica != NoReplica {
		// A deletion waits for the follower to be told of the new start.
		if start := c.partition.log.StartOffset(); c.LogStartOffset < start && c.logStartOffset != start {
			return 0, true
		}
	}
	end := c.partition.readableEnd(v, req)
	if c.Offset >= end.Offset {
		c.located, c.from, c.firstBatchBytes = c.Offset == end.Offset, end, 0
		return 0, false
	}
	if req.MinBytes == 1 {
		return 1, false
	}
	limit := int64(max(c.MaxBytes, 0))
	if !c.located || first && c.firstBatchBytes == 0 && end.Bytes-c.from.Bytes > limit {
		span, err := c.partition.log.Read(c.Offset, end, 0, true)
		if err != nil {
			return 0, true
		}
		c.located, c.from, c.firstBatchBytes = true, span.Start, span.Len()
		span.Release()
	}
	if first {
		limit = max(limit, int64(c.firstBatchBytes))
	}
	return min(end.Bytes-c.from.Bytes, limit), false
}

// readableEnd returns how far a fetch may read.
func (p *Partition) readableEnd(v view, req *FetchRequest) commitlog.Position {
	if req.Replica != NoReplica {
		return p.log.End()
	}
	return p.visibleEnd(v, req.CommittedOnly)
}
