package replica

import (
	"cmp"
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A Leadership is this node's leadership of one partition, under one leader epoch. Once
// the epoch has passed, its methods fail.
type Leadership struct {
	*Partition
	Epoch int32
}

// Leadership returns the current Leadership, or nil if this node does not lead.
func (p *Partition) Leadership() *Leadership {
	v, err := p.lead(AnyEpoch)
	if err != nil {
		return nil
	}
	return &Leadership{p, v.leaderEpoch}
}

// A LeadershipFunc learns that any earlier Leadership of a partition is over, and is given
// the new one if this node leads it. It must not block or update the metadata.
type LeadershipFunc func(index int32, term *Leadership)

// Coordinate calls f for each partition that the topic has, and then whenever
// one is made, deleted or given a new leader epoch. It is called before the node
// serves.
func (m *Manager) Coordinate(topic string, f LeadershipFunc) {
	m.following.Lock()
	defer m.following.Unlock()
	m.coordinators[topic] = f
	existing := m.Topic(topic)
	for i := range existing.Len() {
		m.tellCoordinator(existing.partitions[i])
	}
}

func (m *Manager) tellCoordinator(p *Partition) {
	if f := m.coordinators[p.Topic]; f != nil {
		f(p.Index, p.Leadership())
	}
}

// Replay calls f for each batch in the log, in order. The batch's bytes are
// reused once f returns.
func (t *Leadership) Replay(ctx context.Context, f func(batch.Batch) error) error {
	const chunkBytes = 1 << 20
	var chunk []byte
	end := t.log.End()
	for offset := t.log.StartOffset(); offset < end.Offset; {
		if _, err := t.lead(t.Epoch); err != nil || ctx.Err() != nil {
			return cmp.Or(err, ctx.Err())
		}
		var err error
		chunk, _, err = readBytes(chunk[:0], t.log, offset, end, chunkBytes, true)
		if err == nil && len(chunk) == 0 {
			return nil // compaction has removed the rest
		}
		for rest := chunk; err == nil && len(rest) > 0; {
			var b batch.Batch
			if b, rest, err = batch.Next(rest); err == nil {
				err = b.Verify()
			}
			if err == nil {
				offset, err = b.LastOffset()+1, f(b)
			}
		}
		if err != nil {
			return fmt.Errorf("replaying %v near offset %d: %w", t.Partition, offset, err)
		}
	}
	return nil
}

// Append appends a coordinator's own records; those of a transaction need a
// guard. It calls nothing back, so the caller may hold the lock that orders its
// records. It must release that before it passes the Write to AwaitWrites.
func (t *Leadership) Append(b batch.Batch, guard *TxnGuard) Write {
	v, err := t.lead(t.Epoch)
	if err != nil {
		return Refused(err)
	}
	// The schedule must be able to keep what it took, whatever the limit is lowered to.
	if limit := v.settings.MaxMessageBytes; len(b) > limit && b.ProducerID() != batch.BrokerProducerID {
		return Refused(errcode.Errorf(kerr.MessageTooLarge, "a batch of %d bytes is over %s's limit of %d", len(b), t.Topic, limit))
	}
	return t.append(b, commitlog.FromCoordinator, t.Epoch, guard, t.manager.Clock.Now(), true)
}

// Tail returns a Write that AwaitWrites settles once all that is now in the log
// is durable.
func (t *Leadership) Tail() Write {
	v, err := t.lead(t.Epoch)
	if err != nil {
		return Refused(err)
	}
	end := t.log.End().Offset
	if v.highWatermark.Offset >= end {
		return Write{}
	}
	return Write{partition: t.Partition, leaderEpoch: t.Epoch, lastOffset: end - 1, replicated: v.replicated}
}

// DeleteBefore durably deletes the committed records below offset, whatever the
// Attachment retains. It waits for the disk; the followers do so later.
func (t *Leadership) DeleteBefore(offset int64) error {
	v, err := t.lead(t.Epoch)
	if err != nil {
		return err
	}
	err = t.log.DeleteBefore(min(offset, v.highWatermark.Offset))
	t.noteFailure(err)
	t.announce()
	return err
}
