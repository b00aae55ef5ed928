package replica

import (
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/purgatory"
)

// UpToHighWatermark is the offset of a deletion that deletes all that is committed.
const UpToHighWatermark = -1

// A Deletion is one partition's share of a DeleteRecords request.
type Deletion struct {
	Err error
	// LowWatermark is the log start offset afterwards, or -1 with an error.
	LowWatermark int64

	partition  *Partition
	offset     int64
	replicated bool
	stored     *atomic.Pointer[error] // the disk's answer, once it has one
}

// RefusedDeletion returns the Deletion that was not begun.
func RefusedDeletion(err error) Deletion { return Deletion{Err: err, LowWatermark: -1} }

// DeleteBefore begins to delete the records below offset. They may still come
// back after a crash until AwaitDeletions says otherwise.
func (p *Partition) DeleteBefore(offset int64) Deletion {
	v, err := p.lead(AnyEpoch)
	if err != nil {
		return RefusedDeletion(err)
	}
	if offset == UpToHighWatermark {
		offset = v.highWatermark.Offset
	}
	switch {
	case v.settings.Compact && !v.settings.Delete:
		return RefusedDeletion(errcode.Errorf(kerr.PolicyViolation, "the cleanup.policy of %s is only compact", p.Topic))
	case offset < 0 || offset > v.highWatermark.Offset:
		return RefusedDeletion(errcode.Errorf(kerr.OffsetOutOfRange, "%v ends at offset %d", p, v.highWatermark.Offset))
	}
	offset = min(offset, p.retainFrom())
	stored := new(atomic.Pointer[error])
	p.manager.disk.submit(func() {
		err := p.log.DeleteBefore(offset)
		p.reportStorageError("cannot delete records", err)
		p.noteFailure(err)
		stored.Store(&err)
		p.announce()
	})
	return Deletion{partition: p, offset: offset, replicated: v.replicated, stored: stored}
}

// AwaitDeletions calls done once each deletion is durable on every live replica
// or has failed, which it then says. Until then it owns deletions.
func (m *Manager) AwaitDeletions(clientID string, deletions []Deletion, timeout time.Duration, done func()) purgatory.Ticket {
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
	_, err := p.lead(AnyEpoch)
	switch stored := d.stored.Load(); {
	case err != nil:
		*d = RefusedDeletion(err)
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
