package api

import (
	"cmp"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/replica/follower"
)

func (h *Handler) describeProducers(call *wire.Request, req *kmsg.DescribeProducersRequest, resp *kmsg.DescribeProducersResponse) error {
	// Repeating a partition must not multiply the answer.
	seen, limit := map[replica.PartitionRef]bool{}, replyLimit{call: call}
	for _, topic := range req.Topics {
		answers := kmsg.DescribeProducersResponseTopic{Topic: topic.Topic}
		badName, query := controller.CheckTopicName(topic.Topic), follower.ParseProducersQuery(&topic)
		for _, index := range topic.Partitions {
			ref := replica.PartitionRef{Topic: topic.Topic, Index: index}
			if seen[ref] {
				continue
			}
			seen[ref] = true
			answer := kmsg.DescribeProducersResponseTopicPartition{Partition: index}
			p, err := h.Replicas.Topic(topic.Topic).Partition(index)
			if err = cmp.Or(badName, err); err == nil {
				err = limit.admit(func() coordinator.Size { return coordinator.Size{Entries: p.ProducerCount()} })
			}
			if err == nil && query != nil && call.MayActAsNode {
				var producers []byte
				if producers, err = p.ProducersBefore(query); err == nil {
					answer.UnknownTags.Set(follower.ProducersTag, producers)
				}
			} else if err == nil {
				answer.ActiveProducers, err = activeProducers(p)
			}
			answer.ErrorCode, answer.ErrorMessage = errcode.Of(err), errcode.Message(err)
			answers.Partitions = append(answers.Partitions, answer)
		}
		resp.Topics = append(resp.Topics, answers)
	}
	return nil
}

func activeProducers(p *replica.Partition) (active []kmsg.DescribeProducersResponseTopicPartitionActiveProducer, err error) {
	producers, err := p.Producers()
	for _, producer := range producers {
		active = append(active, kmsg.DescribeProducersResponseTopicPartitionActiveProducer{
			ProducerID:            producer.ID,
			ProducerEpoch:         int32(producer.Epoch),
			LastSequence:          producer.LastSequence,
			LastTimestamp:         producer.LastTimestamp,
			CoordinatorEpoch:      producer.CoordinatorEpoch,
			CurrentTxnStartOffset: producer.TxnStartOffset,
		})
	}
	return active, err
}
