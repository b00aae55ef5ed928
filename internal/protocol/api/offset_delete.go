package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) offsetDelete(_ *wire.Request, req *kmsg.OffsetDeleteRequest, resp *kmsg.OffsetDeleteResponse, done func()) error {
	var offsets []group.Offset
	for _, topic := range req.Topics {
		for _, p := range topic.Partitions {
			offsets = append(offsets, group.Offset{Topic: topic.Topic, Partition: p.Partition})
		}
	}
	h.Groups.DeleteOffsets(req.Group, offsets, func(err error) {
		defer done()
		resp.ErrorCode = errcode.Of(err)
		if err != nil {
			return
		}
		for _, topic := range req.Topics {
			answers := kmsg.OffsetDeleteResponseTopic{Topic: topic.Topic}
			for _, o := range offsets[:len(topic.Partitions)] {
				answers.Partitions = append(answers.Partitions, kmsg.OffsetDeleteResponseTopicPartition{
					Partition: o.Partition, ErrorCode: errcode.Of(o.Err),
				})
			}
			resp.Topics, offsets = append(resp.Topics, answers), offsets[len(topic.Partitions):]
		}
	})
	return nil
}
