package replica

import (
	"cmp"
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/replica/partition"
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
	return &Leadership{p, v.Record.LeaderEpoch}
}

// A LeadershipFunc learns that any earlier Leadership of a partition is over, and is given
// the new one if this node leads it. It must not block or update the metadata.
type LeadershipFunc func(index int32, leadership *Leadership)

// Coordinate calls f for each partition that the topic has, and then whenever
// one is made, deleted or given a new leader epoch. It is called before the node
// serves.
func (m *Manager) Coordinate(topic string, f LeadershipFunc) {
	m.hosting.Lock()
	defer m.hosting.Unlock()
	m.coordinators[topic] = f
	for p := range m.Topic(topic).all {
		m.tellCoordinator(p)
	}
}

func (m *Manager) tellCoordinator(p *Partition) {
	if f := m.coordinators[p.Topic]; f != nil {
		f(p.Index, p.Leadership())
	}
}

// Replay calls f for each batch in the log, in order. The batch's bytes are
// reused once f returns.
func (l *Leadership) Replay(ctx context.Context, f func(batch.Batch) error) error {
	const chunkBytes = 1 << 20
	var chunk []byte
	end := l.log.End()
	for offset := l.log.StartOffset(); offset < end.Offset; {
		if _, err := l.lead(l.Epoch); err != nil || ctx.Err() != nil {
			return cmp.Or(err, ctx.Err())
		}
		var err error
		chunk, _, err = fetch.ReadBytes(chunk[:0], l.log, offset, end, chunkBytes, true)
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
			return fmt.Errorf("replaying %v near offset %d: %w", l.Partition, offset, err)
		}
	}
	return nil
}

// Append appends a coordinator's own records; those of a transaction need a
// guard. It calls nothing back, so the caller may hold the lock that orders its
// records. It must release that before it passes the Write to AwaitWrites.
func (l *Leadership) Append(b batch.Batch, guard *TxnGuard) Write {
	v, err := l.lead(l.Epoch)
	if err != nil {
		return refused(err)
	}
	// The broker's own producer moves records that were accepted before the limit was lowered.
	if limit := v.Settings.MaxMessageBytes; len(b) > limit && b.ProducerID() != batch.BrokerProducerID {
		return refused(errcode.Errorf(kerr.MessageTooLarge, "a batch of %d bytes is over %s's limit of %d", len(b), l.Topic, limit))
	}
	return l.append(b, commitlog.FromCoordinator, l.Epoch, guard, l.manager.Clock.Now(), true)
}

// Tail returns a Write that AwaitWrites completes once all that is now in the log
// is durable.
func (l *Leadership) Tail() Write {
	v, err := l.lead(l.Epoch)
	if err != nil {
		return refused(err)
	}
	end := l.log.End().Offset
	if v.HighWatermark.Offset >= end {
		return Write{}
	}
	return Write{partition: l.Partition, leaderEpoch: l.Epoch, lastOffset: end - 1, awaitsFollowers: v.Replicated()}
}

// DeleteBefore durably deletes the committed records below offset, whatever the
// observers retain. It waits for this disk; the followers delete later.
func (l *Leadership) DeleteBefore(offset int64) error {
	v, err := l.lead(l.Epoch)
	if err != nil {
		return err
	}
	err = l.log.DeleteBefore(min(offset, v.HighWatermark.Offset))
	l.noteFailure(err)
	l.carryOut(partition.WakeAll)
	return err
}
