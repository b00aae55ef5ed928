package api

import (
	"cmp"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) deleteTopics(call *wire.Request, req *kmsg.DeleteTopicsRequest, resp *kmsg.DeleteTopicsResponse) error {
	refs := make([]controller.TopicRef, 0, len(req.TopicNames)+len(req.Topics))
	for _, name := range req.TopicNames {
		refs = append(refs, controller.TopicRef{Name: name, HasName: true})
	}
	for _, topic := range req.Topics {
		ref := controller.TopicRef{HasName: topic.Topic != nil, ID: topic.TopicID}
		if ref.HasName {
			ref.Name = *topic.Topic
		}
		refs = append(refs, ref)
	}
	ctx, cancel := h.adminContext(call, req.TimeoutMillis)
	defer cancel()
	sizes, deleted := h.partitionCounts(refs), 0
	deletions := mutateWithinQuota(h, call, req.Version >= 5, refs,
		func(ref controller.TopicRef, err error) controller.Deletion {
			return controller.Deletion{TopicRef: ref, Err: err}
		},
		func() []controller.Deletion { return h.Controller.DeleteTopics(ctx, refs) })
	resp.Topics = make([]kmsg.DeleteTopicsResponseTopic, len(deletions))
	for i, deletion := range deletions {
		if deletion.Err == nil {
			deleted += sizes[deletion.Name]
		}
		result := &resp.Topics[i]
		result.TopicID = deletion.ID
		if deletion.HasName {
			result.Topic = &deletions[i].Name
		}
		result.ErrorCode, result.ErrorMessage = itemError(i, deletion.Err)
		if result.ErrorCode == kerr.TopicDeletionDisabled.Code && req.Version < 3 {
			result.ErrorCode = kerr.InvalidRequest.Code // older clients lack the code
		}
	}
	resp.ThrottleMillis = h.chargeMutations(call, deleted)
	return nil
}

// partitionCounts returns, by name, the sizes of the topics that refs point to.
func (h *Handler) partitionCounts(refs []controller.TopicRef) map[string]int {
	counts := map[string]int{}
	for _, ref := range refs {
		if topic := cmp.Or(h.Cluster.Topic(ref.Name), h.Cluster.TopicByID(ref.ID)); topic != nil {
			counts[topic.Name] = len(topic.Partitions)
		}
	}
	return counts
}
