package replica

import (
	"bytes"
	"encoding/binary"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// A replica that starts afresh never sees the batches that its leader has deleted, so it asks
// for their producers. It does so in a tagged field of DescribeProducers, which holds the
// topic's id, the leader epoch and the offset. The answer is the same field of the partition.
const (
	producersTag           = 0x7061_0002
	producersQuestionBytes = 16 + 4 + 8
)

func producersField(tags *kmsg.Tags) (field []byte) {
	tags.Each(func(tag uint32, value []byte) {
		if tag == producersTag {
			field = value
		}
	})
	return field
}

// leadersProducers returns the leader's commitlog.Log.ProducersBefore. It returns nil if
// there can be none, or if the leader is of a release that does not tell.
func (p *Partition) leadersProducers(in stint, start int64) ([]byte, error) {
	if start == 0 {
		return nil, nil
	}
	topic := kmsg.DescribeProducersRequestTopic{Topic: p.Topic, Partitions: []int32{p.Index}}
	question := binary.BigEndian.AppendUint32(bytes.Clone(p.topicID[:]), uint32(in.epoch))
	topic.UnknownTags.Set(producersTag, binary.BigEndian.AppendUint64(question, uint64(start)))
	req := &kmsg.DescribeProducersRequest{Topics: []kmsg.DescribeProducersRequestTopic{topic}}
	resp, err := p.manager.Peers.Do(in.fetcher.ctx, in.fetcher.leader, req)
	if err != nil {
		return nil, err
	}
	topics := resp.(*kmsg.DescribeProducersResponse).Topics
	if len(topics) != 1 || len(topics[0].Partitions) != 1 {
		return nil, errcode.Errorf(kerr.UnknownServerError, "the leader did not describe the producers of %v", p)
	}
	answer := &topics[0].Partitions[0]
	return producersField(&answer.UnknownTags), kerr.ErrorForCode(answer.ErrorCode)
}

// AsksForRefill reports whether a topic of a DescribeProducers is a replica's question.
func AsksForRefill(topic *kmsg.DescribeProducersRequestTopic) bool {
	return len(producersField(&topic.UnknownTags)) == producersQuestionBytes
}

// AnswerRefill answers a topic of which AsksForRefill is true, for one of its partitions.
func (p *Partition) AnswerRefill(topic *kmsg.DescribeProducersRequestTopic, answer *kmsg.DescribeProducersResponseTopicPartition) error {
	question := producersField(&topic.UnknownTags)
	if !bytes.Equal(question[:16], p.topicID[:]) {
		return errUnknownPartition
	}
	epoch, start := int32(binary.BigEndian.Uint32(question[16:])), int64(binary.BigEndian.Uint64(question[20:]))
	if _, err := p.lead(epoch); err != nil {
		return err
	}
	before := p.log.ProducersBefore(start)
	// Had the epoch ended meanwhile, the log could have been cut.
	if _, err := p.lead(epoch); err != nil {
		return err
	}
	answer.UnknownTags.Set(producersTag, before)
	return nil
}

// startAfresh empties the log, which is to have the producers of leadersProducers.
func (p *Partition) startAfresh(start int64, producers []byte) error {
	if producers == nil {
		return p.log.Reset(start)
	}
	return p.log.ResetWith(start, producers)
}
