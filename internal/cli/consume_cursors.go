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

// cursors says how far a consumption has come in each partition that is its own.
type cursors struct {
	// As they were when the command began:
	spans map[partitionID]span
	first map[partitionID]int64 // where --from points

	mu        sync.Mutex
	next      map[partitionID]int64 // nil between assignments; -1 until the group's offset is known
	commitErr error
}

// takeAll begins to read at the given offsets, and returns them for the client.
func (c *cursors) takeAll(offsets map[partitionID]int64) map[string]map[int32]kgo.Offset {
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

func (c *cursors) dropAll(commitErr error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.next, c.commitErr = nil, commitErr
}

func (c *cursors) lastCommit() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.commitErr
}

// advance may also go back, as the client does when a log has been cut.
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

func (c *consumption) groupOptions() []kgo.Opt {
	return []kgo.Opt{
		kgo.ConsumerGroup(c.group), kgo.ConsumeTopics(c.topics...), kgo.DisableAutoCommit(), kgo.BlockRebalanceOnPoll(),
		// Every client offers one of these. The eager ones come first, since they give a
		// member all its partitions at once.
		kgo.Balancers(kgo.RangeBalancer(), kgo.RoundRobinBalancer(), kgo.CooperativeStickyBalancer()),
		kgo.OnPartitionsAssigned(func(_ context.Context, _ *kgo.Client, assigned map[string][]int32) {
			unknown := map[partitionID]int64{}
			for topic, numbers := range assigned {
				for _, number := range numbers {
					unknown[partitionID{topic, number}] = -1
				}
			}
			c.cursors.takeAll(unknown)
		}),
		kgo.AdjustFetchOffsetsFn(c.resume),
		// Closing the client revokes too.
		kgo.OnPartitionsRevoked(func(_ context.Context, client *kgo.Client, _ map[string][]int32) { c.cursors.dropAll(c.commit(client)) }),
		kgo.OnPartitionsLost(func(context.Context, *kgo.Client, map[string][]int32) { c.cursors.dropAll(nil) }),
	}
}

// resume begins where the group has committed, and elsewhere at --from.
func (c *consumption) resume(_ context.Context, committed map[string]map[int32]kgo.Offset) (map[string]map[int32]kgo.Offset, error) {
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
	return c.cursors.takeAll(offsets), nil
}

// replaceLost treats an offset that is past its log's end, even now, as none. It
// would otherwise pass for a partition that has been read.
func (c *consumption) replaceLost(offsets map[partitionID]int64) error {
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

func (c *consumption) commit(client *kgo.Client) (failure error) {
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
	return refusal(fmt.Sprintf("committing the offsets of group %q", c.group), failure, "")
}

// passGaps moves the cursors past offsets that hold nothing to print: those that
// were compacted, deleted or aborted. The client steps over them without a word,
// so a partition that ends in some would never be seen to end.
func (c *consumption) passGaps() error {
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
					return refusal(id.String(), err, "")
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

// nextRecord returns an offset, from the given one on, before which the client
// will yield no record.
func (c *consumption) nextRecord(topicID kadm.TopicID, p kadm.PartitionDetail, from int64) (int64, error) {
	const probeBytes = 64 << 10
	want := kmsg.NewFetchRequestTopicPartition()
	want.Partition, want.FetchOffset, want.PartitionMaxBytes = p.Partition, from, probeBytes
	req := kmsg.NewPtrFetchRequest()
	req.IsolationLevel = c.isolation()
	req.Topics = []kmsg.FetchRequestTopic{{Topic: p.Topic, TopicID: topicID, Partitions: []kmsg.FetchRequestTopicPartition{want}}}
	ctx, cancel := c.bounded()
	defer cancel()
	resp, err := req.RequestWith(ctx, c.kafka.Broker(int(p.Leader)))
	if err != nil || len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 {
		return from, c.ctx.Err() // a cluster that stays away fails the next look at its topics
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
