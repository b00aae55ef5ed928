package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) offsetForLeaderEpoch(
	_ *wire.Request, req *kmsg.OffsetForLeaderEpochRequest, resp *kmsg.OffsetForLeaderEpochResponse,
) error {
	for _, topic := range req.Topics {
		answers := kmsg.OffsetForLeaderEpochResponseTopic{Topic: topic.Topic}
		for _, wanted := range topic.Partitions {
			answer := kmsg.OffsetForLeaderEpochResponseTopicPartition{Partition: wanted.Partition, LeaderEpoch: -1, EndOffset: -1}
			p, err := h.Replicas.Topic(topic.Topic).Partition(wanted.Partition)
			if err == nil {
				answer.LeaderEpoch, answer.EndOffset, err = p.EndOfEpoch(wanted.LeaderEpoch, wanted.CurrentLeaderEpoch)
			}
			answer.ErrorCode = errcode.Of(err)
			answers.Partitions = append(answers.Partitions, answer)
		}
		resp.Topics = append(resp.Topics, answers)
	}
	return nil
}
