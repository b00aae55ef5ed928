package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) alterPartitionReassignments(
	call *wire.Request, req *kmsg.AlterPartitionAssignmentsRequest, resp *kmsg.AlterPartitionAssignmentsResponse,
) error {
	var moves []controller.Move
	for _, topic := range req.Topics {
		for _, p := range topic.Partitions {
			moves = append(moves, controller.Move{
				PartitionRef: controller.PartitionRef{Topic: topic.Topic, Index: p.Partition}, Replicas: p.Replicas,
			})
		}
	}
	ctx, cancel := h.adminContext(call, req.TimeoutMillis)
	defer cancel()
	resp.AllowReplicationFactorChange = req.Version == 0 || req.AllowReplicationFactorChange
	errs, i := h.Controller.Reassign(ctx, moves, resp.AllowReplicationFactorChange), 0
	for _, topic := range req.Topics {
		results := make([]kmsg.AlterPartitionAssignmentsResponseTopicPartition, len(topic.Partitions))
		for j, p := range topic.Partitions {
			results[j].Partition = p.Partition
			results[j].ErrorCode, results[j].ErrorMessage = itemError(i, errs[i])
			i++
		}
		resp.Topics = append(resp.Topics, kmsg.AlterPartitionAssignmentsResponseTopic{Topic: topic.Topic, Partitions: results})
	}
	return nil
}

// amendReassignmentsRefusal gives the message once, at the top.
func amendReassignmentsRefusal(_ *refusal, resp *kmsg.AlterPartitionAssignmentsResponse) {
	resp.Default()
	for _, topic := range resp.Topics {
		for i := range topic.Partitions {
			topic.Partitions[i].ErrorMessage = nil
		}
	}
}
