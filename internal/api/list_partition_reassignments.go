package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/wire"
)

func (h *Handler) listPartitionReassignments(call *wire.Request, req *kmsg.ListPartitionReassignmentsRequest, resp *kmsg.ListPartitionReassignmentsResponse) error {
	var refs []controller.PartitionRef
	if req.Topics != nil { // a null list asks for everything, and an empty one for nothing
		refs = []controller.PartitionRef{}
	}
	for _, topic := range req.Topics {
		refs = appendRefs(refs, topic.Topic, topic.Partitions)
	}
	ctx, cancel := h.within(call, req.TimeoutMillis)
	defer cancel()
	found, err := h.Controller.Reassignments(ctx, refs)
	resp.ErrorCode, resp.ErrorMessage = errcode.Of(err), errcode.Message(err)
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
