package replica

import (
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/purgatory"
)

// upToHighWatermark is the offset of a deletion that deletes all that is committed.
const upToHighWatermark = -1

// A Deletion is one partition's share of a DeleteRecords request.
type Deletion struct {
	Err error
	// LowWatermark is the log start offset afterwards, or -1 with an error.
	LowWatermark int64

	partition   *Partition
	leaderEpoch int32
	offset      int64
	replicated  bool
	stored      *atomic.Pointer[error] // nil until it begins; the disk's answer, once it has one
}

// RefusedDeletion returns the Deletion that was not begun.
func RefusedDeletion(err error) Deletion { return Deletion{Err: err, LowWatermark: -1} }

// DeleteBefore returns the Deletion of the records below offset, for AwaitDeletions
// to carry out.
func (p *Partition) DeleteBefore(offset int64) Deletion {
	v, err := p.lead(AnyEpoch)
	if err != nil {
		return RefusedDeletion(err)
	}
	if offset == upToHighWatermark {
		offset = v.highWatermark.Offset
	}
	switch {
	case v.settings.Compact && !v.settings.Delete:
		return RefusedDeletion(errcode.Errorf(kerr.PolicyViolation, "the cleanup.policy of %s is only compact", p.Topic))
	case offset < 0 || offset > v.highWatermark.Offset:
		return RefusedDeletion(errcode.Errorf(kerr.OffsetOutOfRange, "%v ends at offset %d", p, v.highWatermark.Offset))
	case p.scheduleTopic && offset > p.retainFrom():
		return RefusedDeletion(errcode.Errorf(kerr.PolicyViolation, "%v may have pending records from offset %d on", p, p.retainFrom()))
	}
	return Deletion{partition: p, leaderEpoch: v.leaderEpoch, offset: offset, replicated: v.replicated}
}

func (d *Deletion) begin() {
	p, offset, stored := d.partition, d.offset, new(atomic.Pointer[error])
	d.stored = stored
	p.manager.disk.Submit(func() {
		err := p.log.DeleteBefore(offset)
		p.reportStorageError("cannot delete records", err)
		p.noteFailure(err)
		p.announce() // first, so that a fetch that follows the answer is told
		stored.Store(&err)
		p.manager.deletes.Notify(p)
	})
}

// AwaitDeletions calls done once each deletion is durable on every live replica
// or has failed, which it then says. Until then it owns deletions.
func (m *Manager) AwaitDeletions(clientID string, deletions []Deletion, timeout time.Duration, done func()) purgatory.Ticket {
	for i := range deletions {
		deletions[i].settle() // so that they all begin at once
	}
	return awaitAll(m.deletes, clientID, deletions, timeout, done)
}

func (d *Deletion) awaits() (*Partition, bool) { return d.partition, d.replicated }

func (d *Deletion) giveUp() {
	*d = RefusedDeletion(errcode.Errorf(kerr.RequestTimedOut, "the deletion is not yet known to be durable"))
}

func (d *Deletion) settle() bool {
	p := d.partition
	if p == nil {
		return true
	}
	v, err := p.lead(AnyEpoch)
	if err == nil && v.leaderEpoch != d.leaderEpoch {
		err = p.notLeader()
	}
	if err != nil {
		*d = RefusedDeletion(err)
		return true
	}
	if d.stored == nil {
		// Deliveries are kept until a checkpoint of the schedule covers them.
		if d.offset <= p.retainFrom() {
			d.begin()
		}
		return false
	}
	switch stored := d.stored.Load(); {
	case stored == nil:
		return false
	case *stored != nil:
		*d = RefusedDeletion(*stored)
	default:
		lowest := p.followersStart(p.log.StartOffset())
		if lowest < d.offset {
			return false
		}
		*d = Deletion{LowWatermark: lowest}
	}
	return true
}
