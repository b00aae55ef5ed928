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
	ctx, cancel := h.within(call, req.TimeoutMillis)
	defer cancel()
	var outcomes []controller.Outcome
	// Clients of earlier versions do not know the error, and are only made to wait.
	if req.Version >= 6 && !req.ValidateOnly && h.overMutationQuota(call) {
		for _, want := range wanted {
			outcomes = append(outcomes, controller.Outcome{Name: want.Name, Err: errMutationQuota})
		}
	} else {
		outcomes = h.Controller.CreateTopics(ctx, wanted, req.ValidateOnly)
	}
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
		result.ErrorCode, result.ErrorMessage = verdict(i, outcome.Err)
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
