package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) listPartitionReassignments(
	call *wire.Request, req *kmsg.ListPartitionReassignmentsRequest, resp *kmsg.ListPartitionReassignmentsResponse,
) error {
	if req.Topics == nil {
		if err := h.reserveAllPartitions(call); err != nil {
			return err
		}
	}
	ctx, cancel := h.adminContext(call, req.TimeoutMillis)
	defer cancel()
	if controller.IsCatchUpRequest(req) {
		resp.ErrorCode, resp.ErrorMessage = itemError(0, h.Controller.CatchUp(ctx))
		return nil
	}
	refs := partitionRefs(req.Topics, func(t kmsg.ListPartitionReassignmentsRequestTopic) (string, []int32) {
		return t.Topic, t.Partitions
	})
	found, err := h.Controller.Reassignments(ctx, refs)
	resp.ErrorCode, resp.ErrorMessage = itemError(0, err)
	for i, r := range found {
		if i == 0 || r.Topic != found[i-1].Topic {
			resp.Topics = append(resp.Topics, kmsg.ListPartitionReassignmentsResponseTopic{Topic: r.Topic})
		}
		topic := &resp.Topics[len(resp.Topics)-1]
		topic.Partitions = append(topic.Partitions, kmsg.ListPartitionReassignmentsResponseTopicPartition{
			Partition: r.Index, Replicas: r.Replicas, AddingReplicas: r.Adding, RemovingReplicas: r.Removing,
		})
	}
	return nil
}
