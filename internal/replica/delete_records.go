package replica

import (
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/purgatory"
)

// upToHighWatermark is the offset of a deletion that deletes all that is committed.
const upToHighWatermark = -1

// A Deletion is one partition's part of a DeleteRecords request.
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
		offset = v.HighWatermark.Offset
	}
	switch {
	case v.Settings.Compact && !v.Settings.Delete:
		return RefusedDeletion(errcode.Errorf(kerr.PolicyViolation, "the cleanup.policy of %s is only compact", p.Topic))
	case offset < 0 || offset > v.HighWatermark.Offset:
		return RefusedDeletion(errcode.Errorf(kerr.OffsetOutOfRange, "%v ends at offset %d", p, v.HighWatermark.Offset))
	case p.policy.refusesRetained && offset > p.observers.retainFrom():
		return RefusedDeletion(errcode.Errorf(kerr.PolicyViolation,
			"%v may have pending records from offset %d on", p, p.observers.retainFrom()))
	}
	return Deletion{partition: p, leaderEpoch: v.Record.LeaderEpoch, offset: offset, replicated: v.Replicated()}
}

func (d *Deletion) begin() {
	p, offset, stored := d.partition, d.offset, new(atomic.Pointer[error])
	d.stored = stored
	p.manager.diskWorkers.Submit(func() {
		err := p.log.DeleteBefore(offset)
		p.reportStorageError("cannot delete records", err)
		p.noteFailure(err)
		p.carryOut(partition.WakeAll) // first, so that a fetch that follows the answer learns the new start
		stored.Store(&err)
		p.manager.deletes.Notify(p)
	})
}

// AwaitDeletions calls done once each deletion is durable on every live replica
// or has failed, and has its Err. Until then it owns deletions.
func (m *Manager) AwaitDeletions(clientID string, deletions []Deletion, timeout time.Duration, done func()) purgatory.Ticket {
	for i := range deletions {
		deletions[i].resolve() // so that they all begin at once
	}
	return parkForAll(m.deletes, clientID, deletions, timeout, done)
}

func (d *Deletion) awaits() (*Partition, bool) { return d.partition, d.replicated }

func (d *Deletion) giveUp() {
	*d = RefusedDeletion(errcode.Errorf(kerr.RequestTimedOut, "the deletion is not yet known to be durable"))
}

func (d *Deletion) resolve() bool {
	p := d.partition
	if p == nil {
		return true
	}
	v, err := p.lead(AnyEpoch)
	if err == nil && v.Record.LeaderEpoch != d.leaderEpoch {
		err = v.NotLeader()
	}
	if err != nil {
		*d = RefusedDeletion(err)
		return true
	}
	if d.stored == nil {
		// It waits for the observers to let the records go.
		if d.offset <= p.observers.retainFrom() {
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
		lowest := p.lowWatermark()
		if lowest < d.offset {
			return false
		}
		*d = Deletion{LowWatermark: lowest}
	}
	return true
}

// lowWatermark returns the lowest log start offset among the live replicas, or -1 if it is unknown.
func (p *Partition) lowWatermark() int64 {
	lowest, followers := p.log.StartOffset(), p.followers()
	if followers == nil {
		return -1 // this node no longer leads
	}
	for _, f := range followers {
		if p.manager.Cluster.Registration(f.ID).Epoch != 0 {
			lowest = min(lowest, f.LogStart)
		}
	}
	return lowest
}
