package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) createPartitions(call *wire.Request, req *kmsg.CreatePartitionsRequest, resp *kmsg.CreatePartitionsResponse) error {
	wanted := make([]controller.Growth, len(req.Topics))
	growth := map[string]int{}
	for i, topic := range req.Topics {
		growth[topic.Topic] = max(int(topic.Count)-h.partitionCount(topic.Topic), 0)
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
	var outcomes []controller.Outcome
	if req.Version >= 3 && !req.ValidateOnly && h.overMutationQuota(call) {
		for _, want := range wanted {
			outcomes = append(outcomes, controller.Outcome{Name: want.Name, Err: errMutationQuota})
		}
	} else {
		outcomes = h.Controller.CreatePartitions(ctx, wanted, req.ValidateOnly)
	}
	created := 0
	for i, outcome := range outcomes {
		if outcome.Err == nil && !req.ValidateOnly {
			created += growth[outcome.Name]
		}
		result := kmsg.CreatePartitionsResponseTopic{Topic: outcome.Name}
		result.ErrorCode, result.ErrorMessage = verdict(i, outcome.Err)
		resp.Topics = append(resp.Topics, result)
	}
	resp.ThrottleMillis = h.chargeMutations(call, created)
	return nil
}
