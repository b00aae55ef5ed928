package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

type deleteBefore struct {
	replica.PartitionRef
	offset int64
}

func (h *Handler) deleteRecords(call *wire.Request, req *kmsg.DeleteRecordsRequest, resp *kmsg.DeleteRecordsResponse, done func()) error {
	var wanted []deleteBefore
	for _, topic := range req.Topics {
		for _, p := range topic.Partitions {
			wanted = append(wanted, deleteBefore{replica.PartitionRef{Topic: topic.Topic, Index: p.Partition}, p.Offset})
		}
	}
	wanted = lastWins(wanted, func(d *deleteBefore) replica.PartitionRef { return d.PartitionRef })

	deletions := make([]replica.Deletion, len(wanted))
	for i, d := range wanted {
		switch p, err := h.Replicas.Topic(d.Topic).Partition(d.Index); {
		case err != nil:
			deletions[i] = replica.RefusedDeletion(err)
		case meta.Internal(d.Topic):
			deletions[i] = replica.RefusedDeletion(kerr.InvalidTopicException)
		default:
			deletions[i] = p.DeleteBefore(d.offset)
		}
	}
	call.Parked(h.Replicas.AwaitDeletions(call.ClientID, deletions, millis(req.TimeoutMillis), func() {
		for i, d := range wanted {
			if i == 0 || d.Topic != wanted[i-1].Topic {
				resp.Topics = append(resp.Topics, kmsg.DeleteRecordsResponseTopic{Topic: d.Topic})
			}
			topic := &resp.Topics[len(resp.Topics)-1]
			topic.Partitions = append(topic.Partitions, kmsg.DeleteRecordsResponseTopicPartition{
				Partition: d.Index, LowWatermark: deletions[i].LowWatermark, ErrorCode: errcode.Of(deletions[i].Err),
			})
		}
		done()
	}))
	return nil
}
