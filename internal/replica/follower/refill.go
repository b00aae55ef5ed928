package follower

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/settings"
)

// resetReason returns why a replica must drop its log and copy the leader's from the start, or
// "". A replica that could be elected never gives up what the leader still has.
func (s *session) resetReason(a answer) string {
	commonEnd, v := a.copy.Log.End().Offset, a.copy.View()
	if a.diverged() {
		commonEnd = a.lastCommonOffset()
	}
	complete := v.Complete(v.Self)
	switch {
	case a.ErrorCode == kerr.OffsetOutOfRange.Code && a.LogStartOffset >= 0 && (commonEnd < a.LogStartOffset || !complete):
		return "the leader has deleted or compacted what would join the two logs"
	case a.ErrorCode != 0 || complete:
		return ""
	case commonEnd <= a.LogStartOffset && v.HighWatermark.Offset < commonEnd:
		// The records would be deleted at once, but their producers and transactions would stay.
		return "the leader can no longer tell whether its last records were committed"
	case v.Settings.Compact && s.Source.ChecksRemovals():
		return "" // the leader would have refused the fetch
	case a.copy.mayHaveMissedRemovals(a.RecordBatches, v.Settings):
		return "the leader has compacted past its end, so it may have missed tombstones"
	}
	return ""
}

// mayHaveMissedRemovals stands in for a leader that does not check this: one of an earlier
// release, or of a topic that is no longer compacted. Any sign of compaction past this log's
// end then counts, unless the log has been copied from empty with no long pause.
func (r *Replica) mayHaveMissedRemovals(batches []byte, cfg *settings.Topic) bool {
	end, last := r.Log.End().Offset, r.refillingAt.Load()
	longPauseMs := max(cfg.DeleteRetentionMs, fetch.CatchUpPatience.Milliseconds())
	if r.Log.StartOffset() == end || last != nil && time.Since(*last).Milliseconds() <= longPauseMs {
		r.refillingAt.Store(new(time.Now()))
		return false
	}
	for b := range wholeBatches(batches) {
		end += int64(b.Count())
		if end <= b.LastOffset() {
			return true
		}
	}
	return false
}

func (s *session) reset(a answer) error {
	producers, err := s.producersBefore(a.copy, a.LogStartOffset)
	if err != nil {
		return err
	}
	return a.copy.Reset(Reset{Reason: a.resetReason, Start: a.LogStartOffset, Producers: producers, KeepsCommitted: a.ErrorCode != 0})
}

// A replica that starts afresh never sees the batches that its leader has deleted, so it asks for
// their producers. The query is a tagged field of a topic in DescribeProducers, and the answer
// is the same field of the partition.
const (
	// ProducersTag is the tag of that field.
	ProducersTag        = 0x7061_0002
	producersQueryBytes = 16 + 4 + 8
)

// A ProducersQuery asks a leader for the producers of the batches before Offset.
type ProducersQuery struct {
	TopicID     uuid.UUID
	LeaderEpoch int32
	Offset      int64
}

// ParseProducersQuery returns the query that a topic of DescribeProducers holds, or nil.
func ParseProducersQuery(topic *kmsg.DescribeProducersRequestTopic) *ProducersQuery {
	field := producersField(&topic.UnknownTags)
	if len(field) != producersQueryBytes {
		return nil
	}
	return &ProducersQuery{uuid.UUID(field[:16]), int32(binary.BigEndian.Uint32(field[16:])), int64(binary.BigEndian.Uint64(field[20:]))}
}

func producersField(tags *kmsg.Tags) (field []byte) {
	tags.Each(func(tag uint32, value []byte) {
		if tag == ProducersTag {
			field = value
		}
	})
	return field
}

// producersBefore returns the leader's commitlog.Log.ProducersBefore. It returns nil if there
// can be none, or if the leader does not know the query.
func (s *session) producersBefore(c *replicaCopy, offset int64) ([]byte, error) {
	if offset == 0 {
		return nil, nil
	}
	topic := kmsg.DescribeProducersRequestTopic{Topic: c.Topic, Partitions: []int32{c.Index}}
	query := binary.BigEndian.AppendUint32(bytes.Clone(c.TopicID[:]), uint32(c.Epoch))
	topic.UnknownTags.Set(ProducersTag, binary.BigEndian.AppendUint64(query, uint64(offset)))
	resp, err := s.Source.Do(s.fetcher.ctx, &kmsg.DescribeProducersRequest{Topics: []kmsg.DescribeProducersRequestTopic{topic}})
	if err != nil {
		return nil, err
	}
	topics := resp.(*kmsg.DescribeProducersResponse).Topics
	if len(topics) != 1 || len(topics[0].Partitions) != 1 {
		return nil, errcode.Errorf(kerr.UnknownServerError, "the leader did not describe the producers of %s", c.View().Name)
	}
	described := &topics[0].Partitions[0]
	return producersField(&described.UnknownTags), kerr.ErrorForCode(described.ErrorCode)
}
