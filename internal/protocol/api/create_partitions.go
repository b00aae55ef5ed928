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
	ctx, cancel := h.adminContext(call, req.TimeoutMillis)
	defer cancel()
	outcomes := mutateWithinQuota(h, call, req.Version >= 3 && !req.ValidateOnly, wanted,
		func(g controller.Growth, err error) controller.Outcome {
			return controller.Outcome{Name: g.Name, Err: err}
		},
		func() []controller.Outcome { return h.Controller.CreatePartitions(ctx, wanted, req.ValidateOnly) })
	created := 0
	for i, outcome := range outcomes {
		if outcome.Err == nil && !req.ValidateOnly {
			created += growth[outcome.Name]
		}
		result := kmsg.CreatePartitionsResponseTopic{Topic: outcome.Name}
		result.ErrorCode, result.ErrorMessage = itemError(i, outcome.Err)
		resp.Topics = append(resp.Topics, result)
	}
	resp.ThrottleMillis = h.chargeMutations(call, created)
	return nil
}

func screenCreatePartitions(req *kmsg.CreatePartitionsRequest, resp *kmsg.CreatePartitionsResponse) denial {
	type item = kmsg.CreatePartitionsRequestTopic
	return screenItems(&req.Topics, func(t item) error { return checkTopic(t.Topic, len(t.Assignment) > 0) },
		func(t item, code int16, message *string) {
			resp.Topics = append(resp.Topics, kmsg.CreatePartitionsResponseTopic{
				Topic: t.Topic, ErrorCode: code, ErrorMessage: message,
			})
		})
}
