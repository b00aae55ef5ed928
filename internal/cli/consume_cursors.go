package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// cursors holds the next offset to print in each partition that is assigned to the consumer.
type cursors struct {
	// As they were when the command began:
	spans map[partitionID]span
	first map[partitionID]int64 // where --from points

	mu        sync.Mutex
	next      map[partitionID]int64 // nil between assignments; -1 until the group's offset is known
	commitErr error
}

// assign sets the cursors to the given offsets, and returns those in the form that the client takes.
func (c *cursors) assign(offsets map[partitionID]int64) map[string]map[int32]kgo.Offset {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next == nil {
		c.next = map[partitionID]int64{}
	}
	maps.Copy(c.next, offsets)
	return kadmOffsets(offsets).KOffsets()
}

func kadmOffsets(offsets map[partitionID]int64) kadm.Offsets {
	converted := kadm.Offsets{}
	for id, offset := range offsets {
		converted.AddOffset(id.Topic, id.Partition, offset, -1)
	}
	return converted
}

func (c *cursors) revokeAll(commitErr error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.next, c.commitErr = nil, commitErr
}

func (c *cursors) lastCommit() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.commitErr
}

// advance may also move a cursor back, as the client does when a log has been truncated.
func (c *cursors) advance(reached map[partitionID]int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, offset := range reached {
		if _, own := c.next[id]; own {
			c.next[id] = offset
		}
	}
}

// known returns a copy of the cursors that have an offset.
func (c *cursors) known() map[partitionID]int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	offsets := maps.Clone(c.next)
	maps.DeleteFunc(offsets, func(_ partitionID, offset int64) bool { return offset < 0 })
	return offsets
}

func (c *cursors) finished() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, next := range c.next {
		if next < c.spans[id].end {
			return false
		}
	}
	return c.next != nil
}

func (c *consumer) groupOptions() []kgo.Opt {
	return []kgo.Opt{
		kgo.ConsumerGroup(c.group), kgo.ConsumeTopics(c.topics...), kgo.DisableAutoCommit(), kgo.BlockRebalanceOnPoll(),
		// Every client supports one of these. The eager assignors come first, since they give a member all its
		// partitions at once.
		kgo.Balancers(kgo.RangeBalancer(), kgo.RoundRobinBalancer(), kgo.CooperativeStickyBalancer()),
		kgo.OnPartitionsAssigned(func(_ context.Context, _ *kgo.Client, assigned map[string][]int32) {
			unknown := map[partitionID]int64{}
			for topic, numbers := range assigned {
				for _, number := range numbers {
					unknown[partitionID{topic, number}] = -1
				}
			}
			c.cursors.assign(unknown)
		}),
		kgo.AdjustFetchOffsetsFn(c.resume),
		// Closing the client revokes too.
		kgo.OnPartitionsRevoked(func(_ context.Context, client *kgo.Client, _ map[string][]int32) {
			c.cursors.revokeAll(c.commit(client))
		}),
		kgo.OnPartitionsLost(func(context.Context, *kgo.Client, map[string][]int32) { c.cursors.revokeAll(nil) }),
	}
}

// resume starts at the group's committed offsets, and at --from in the partitions that have none.
func (c *consumer) resume(_ context.Context, committed map[string]map[int32]kgo.Offset) (map[string]map[int32]kgo.Offset, error) {
	offsets, beyond := map[partitionID]int64{}, false
	for topic, partitions := range committed {
		for number, offset := range partitions {
			id := partitionID{topic, number}
			if offsets[id] = offset.EpochOffset().Offset; offsets[id] < 0 {
				offsets[id] = c.cursors.first[id]
			} else if offsets[id] > c.cursors.spans[id].end {
				beyond = true
			}
		}
	}
	if beyond {
		if err := c.replaceLost(offsets); err != nil {
			return nil, err
		}
	}
	return c.cursors.assign(offsets), nil
}

// replaceLost ignores committed offsets that are past the current log end. Such a partition would otherwise
// look fully read.
func (c *consumer) replaceLost(offsets map[partitionID]int64) error {
	partitions, err := c.partitionsOf(c.topics, nil)
	if err != nil {
		return err
	}
	ends, err := c.listOffsets(partitions, latest, readUncommitted)
	for id, end := range ends {
		if offsets[id] > end {
			offsets[id] = c.cursors.first[id]
		}
	}
	return err
}

func (c *consumer) commit(client *kgo.Client) (failure error) {
	offsets := map[string]map[int32]kgo.EpochOffset{}
	for id, next := range c.cursors.known() {
		if offsets[id.Topic] == nil {
			offsets[id.Topic] = map[int32]kgo.EpochOffset{}
		}
		offsets[id.Topic][id.Partition] = kgo.EpochOffset{Epoch: -1, Offset: next}
	}
	if len(offsets) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.ctx), c.timeout)
	defer cancel()
	client.CommitOffsetsSync(ctx, offsets, func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, resp *kmsg.OffsetCommitResponse, err error) {
		failure = err
		if err != nil {
			return
		}
		for _, t := range resp.Topics {
			for _, p := range t.Partitions {
				if p.ErrorCode != 0 {
					failure = kerr.ErrorForCode(p.ErrorCode)
				}
			}
		}
	})
	return brokerError(fmt.Sprintf("committing the offsets of group %q", c.group), failure, "")
}

// skipGaps moves the cursors past offsets that were compacted, deleted or aborted. The client skips them
// silently, so --exit would otherwise wait for ever on a partition that ends in such offsets.
func (c *consumer) skipGaps() error {
	topics, err := c.session.topics(c.topics...)
	if err != nil {
		return err
	}
	cursors := c.cursors.known()
	for _, t := range topics {
		for _, p := range t.Partitions {
			id := idOf(p)
			next, own := cursors[id]
			if end := c.cursors.spans[id].end; own && next < end && p.Leader >= 0 {
				found, err := c.nextRecord(t.ID, p, next)
				if err != nil {
					return brokerError(id.String(), err, "")
				}
				c.cursors.advance(map[partitionID]int64{id: min(found, end)})
				if found < end {
					return nil // there is more to come, so the others can wait
				}
			}
		}
	}
	return nil
}

// nextRecord returns the first offset, starting at from, at which the client could yield a record.
func (c *consumer) nextRecord(topicID kadm.TopicID, p kadm.PartitionDetail, from int64) (int64, error) {
	const probeBytes = 64 << 10
	want := kmsg.NewFetchRequestTopicPartition()
	want.Partition, want.FetchOffset, want.PartitionMaxBytes = p.Partition, from, probeBytes
	req := kmsg.NewPtrFetchRequest()
	req.IsolationLevel = c.isolation()
	req.Topics = []kmsg.FetchRequestTopic{{Topic: p.Topic, TopicID: topicID, Partitions: []kmsg.FetchRequestTopicPartition{want}}}
	resp, err := req.RequestWith(c.bounded(), c.kafka.Broker(int(p.Leader)))
	if err != nil || len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 {
		return from, c.ctx.Err() // if the cluster stays down, the next Metadata request reports it
	}
	options := kgo.ProcessFetchPartitionOpts{Offset: from, Topic: p.Topic, Partition: p.Partition, KeepControlRecords: true}
	if !c.uncommitted {
		options.IsolationLevel = kgo.ReadCommitted()
	}
	fetched, next := kgo.ProcessFetchPartition(options, &resp.Topics[0].Partitions[0], kgo.DefaultDecompressor(), nil)
	switch {
	case len(fetched.Records) > 0:
		return fetched.Records[0].Offset, nil
	case errors.Is(fetched.Err, kerr.OffsetOutOfRange):
		starts, err := c.listOffsets([]kadm.PartitionDetail{p}, earliest, readUncommitted)
		return max(starts[idOf(p)], from), err
	case errors.Is(fetched.Err, kerr.KafkaStorageError):
		return from, fetched.Err
	}
	return next, nil
}
