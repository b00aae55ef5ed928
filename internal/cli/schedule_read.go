package cli

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/schedule"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

func unlessUnknown(err error) error {
	if errors.Is(err, kerr.UnknownTopicOrPartition) {
		return nil
	}
	return err
}

// readPending works out what one partition has pending from its two logs. It starts
// again if the leader changes, or deletes what was yet to be read.
func (s *session) readPending(p scheduledTarget, index int32, id string) ([]schedule.Listed, error) {
	const pause = 200 * time.Millisecond
	var deadline time.Time
	for {
		listed, err := s.tryPending(p, index, id)
		if deadline.IsZero() {
			deadline = time.Now().Add(s.timeout)
		}
		if err == nil || errors.Is(err, errUnreadable) || time.Now().After(deadline) {
			return listed, err
		}
		if !worker.Sleep(s.ctx, pause) {
			return nil, s.ctx.Err()
		}
	}
}

var errUnreadable = errors.New("its records cannot be read")

func (s *session) tryPending(p scheduledTarget, index int32, id string) ([]schedule.Listed, error) {
	var listing *schedule.Listing
	err := s.readBatches(partitionID{p.scheduleTopic(), index}, func(topicID kadm.TopicID, start int64) int64 {
		listing = schedule.NewListing(topicID, start, id)
		return start
	}, func(b batch.Batch) error { return listing.ReadScheduleTopic(b) })
	if err != nil {
		return nil, err
	}
	if from, needed := listing.TargetOffset(); needed {
		err = s.readBatches(partitionID{p.name, index}, func(_ kadm.TopicID, start int64) int64 {
			return max(start, from)
		}, listing.ReadTarget)
	}
	return listing.Pending(), err
}

// readBatches gives f a partition's batches as they are stored, from the offset
// that begin chooses up to the high watermark of now.
func (s *session) readBatches(id partitionID, begin func(_ kadm.TopicID, start int64) int64, f func(batch.Batch) error) error {
	topics, err := s.topics(id.Topic)
	if err != nil {
		return err
	}
	detail := topics[0].Partitions[id.Partition]
	spans, err := s.spansOf([]kadm.PartitionDetail{detail}, readUncommitted)
	if err != nil {
		return err
	}
	want := kmsg.NewFetchRequestTopicPartition()
	want.Partition, want.FetchOffset, want.PartitionMaxBytes = id.Partition, begin(topics[0].ID, spans[id].start), 4<<20
	for want.FetchOffset < spans[id].end {
		req := kmsg.NewPtrFetchRequest()
		req.Topics = []kmsg.FetchRequestTopic{{Topic: id.Topic, TopicID: topics[0].ID, Partitions: []kmsg.FetchRequestTopicPartition{want}}}
		rest, err := s.fetchOne(detail.Leader, req)
		if err != nil || len(rest) == 0 {
			return err
		}
		for len(rest) > 0 {
			var b batch.Batch
			if b, rest, err = batch.Next(rest); err == nil {
				err = b.Verify()
			}
			if err == nil {
				want.FetchOffset, err = b.LastOffset()+1, f(b)
			}
			if err != nil {
				return fmt.Errorf("%w: %w", errUnreadable, err)
			}
		}
	}
	return nil
}

func (s *session) fetchOne(leader int32, req *kmsg.FetchRequest) (batches []byte, err error) {
	resp, err := req.RequestWith(s.bounded(), s.kafka.Broker(int(leader)))
	if err != nil {
		return nil, err
	} else if len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 {
		return nil, cmp.Or(kerr.ErrorForCode(resp.ErrorCode), errors.New("the broker's answer leaves it out"))
	}
	answer := resp.Topics[0].Partitions[0]
	return answer.RecordBatches, kerr.ErrorForCode(answer.ErrorCode)
}
