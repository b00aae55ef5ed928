package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/wire"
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
	ctx, cancel := h.within(call, req.TimeoutMillis)
	defer cancel()
	deletions := h.Controller.DeleteTopics(ctx, refs)
	resp.Topics = make([]kmsg.DeleteTopicsResponseTopic, len(deletions))
	for i, deletion := range deletions {
		result := &resp.Topics[i]
		if result.TopicID = deletion.ID; deletion.HasName {
			result.Topic = &deletions[i].Name
		}
		result.ErrorCode, result.ErrorMessage = verdict(i, deletion.Err)
		if result.ErrorCode == kerr.TopicDeletionDisabled.Code && req.Version < 3 {
			result.ErrorCode = kerr.InvalidRequest.Code // older clients lack the code
		}
	}
	return nil
}
