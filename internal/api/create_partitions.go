package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/wire"
)

func (h *Handler) createPartitions(call *wire.Request, req *kmsg.CreatePartitionsRequest, resp *kmsg.CreatePartitionsResponse) error {
	wanted := make([]controller.Growth, len(req.Topics))
	for i, topic := range req.Topics {
		wanted[i] = controller.Growth{Name: topic.Topic, Total: topic.Count}
		if topic.Assignment != nil {
			wanted[i].Replicas = make([][]int32, len(topic.Assignment))
		}
		for j, assignment := range topic.Assignment {
			wanted[i].Replicas[j] = assignment.Replicas
		}
	}
	ctx, cancel := h.within(call, req.TimeoutMillis)
	defer cancel()
	for i, outcome := range h.Controller.CreatePartitions(ctx, wanted, req.ValidateOnly) {
		result := kmsg.CreatePartitionsResponseTopic{Topic: outcome.Name}
		result.ErrorCode, result.ErrorMessage = verdict(i, outcome.Err)
		resp.Topics = append(resp.Topics, result)
	}
	return nil
}
