package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/settings"
)

// newTopicAnswerBytes is about what one topic's settings take in an answer, built and encoded.
const newTopicAnswerBytes = 4 * kib

func (h *Handler) createTopics(call *wire.Request, req *kmsg.CreateTopicsRequest, resp *kmsg.CreateTopicsResponse) error {
	withSettings := req.Version >= 5 && len(req.Topics) <= controller.MaxItems
	wanted := make([]controller.NewTopic, len(req.Topics))
	for i, topic := range req.Topics {
		wanted[i] = decodeNewTopic(topic)
	}
	ctx, cancel := h.adminContext(call, req.TimeoutMillis)
	defer cancel()
	outcomes := mutateWithinQuota(h, call, req.Version >= 6 && !req.ValidateOnly, wanted,
		func(t controller.NewTopic, err error) controller.Outcome {
			return controller.Outcome{Name: t.Name, Err: err}
		},
		func() []controller.Outcome { return h.Controller.CreateTopics(ctx, wanted, req.ValidateOnly) })
	if withSettings {
		if err := call.ReserveReply(len(outcomes) * newTopicAnswerBytes); err != nil {
			return err
		}
	}
	created := 0
	for i, outcome := range outcomes {
		if outcome.Topic != nil && !req.ValidateOnly {
			created += len(outcome.Topic.Partitions)
		}
		result := kmsg.NewCreateTopicsResponseTopic()
		result.Topic, result.Configs = outcome.Name, []kmsg.CreateTopicsResponseTopicConfig{}
		result.ErrorCode, result.ErrorMessage = itemError(i, outcome.Err)
		if outcome.Topic != nil && withSettings {
			h.encodeNewTopic(&result, outcome.Topic)
		}
		resp.Topics = append(resp.Topics, result)
	}
	resp.ThrottleMillis = h.chargeMutations(call, created)
	return nil
}

func decodeNewTopic(topic kmsg.CreateTopicsRequestTopic) controller.NewTopic {
	want := controller.NewTopic{Name: topic.Topic, Partitions: topic.NumPartitions, Replicas: topic.ReplicationFactor}
	for _, a := range topic.ReplicaAssignment {
		want.Assignments = append(want.Assignments, controller.Assignment{Partition: a.Partition, Replicas: a.Replicas})
	}
	for _, config := range topic.Configs {
		want.Settings = append(want.Settings, settings.Change{Name: config.Name, Value: config.Value})
	}
	return want
}

func (h *Handler) encodeNewTopic(result *kmsg.CreateTopicsResponseTopic, topic *meta.Topic) {
	replicas := len(topic.Partitions[0].Replicas)
	result.TopicID, result.NumPartitions, result.ReplicationFactor = topic.ID, int32(len(topic.Partitions)), int16(replicas)
	entries := h.Settings.DescribeNewTopic(topic.Settings, replicas)
	result.Configs = make([]kmsg.CreateTopicsResponseTopicConfig, len(entries))
	for i, entry := range entries {
		result.Configs[i] = kmsg.CreateTopicsResponseTopicConfig{Name: entry.Name, Value: entry.Value, Source: int8(entry.Source)}
	}
}

func screenCreateTopics(req *kmsg.CreateTopicsRequest, resp *kmsg.CreateTopicsResponse) denial {
	type item = kmsg.CreateTopicsRequestTopic
	return screenItems(&req.Topics, func(t item) error { return checkTopic(t.Topic, len(t.ReplicaAssignment) > 0) },
		func(t item, code int16, message *string) {
			result := kmsg.NewCreateTopicsResponseTopic()
			result.Topic, result.Configs = t.Topic, []kmsg.CreateTopicsResponseTopicConfig{}
			result.ErrorCode, result.ErrorMessage = code, message
			resp.Topics = append(resp.Topics, result)
		})
}
