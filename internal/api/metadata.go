package api

import (
	"cmp"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/wire"
)

func (h *Handler) metadata(call *wire.Request, req *kmsg.MetadataRequest, resp *kmsg.MetadataResponse) error {
	names, ids, err := wantedTopics(req)
	if err != nil {
		refuseMetadata(req, resp, errcode.Of(err))
		return nil
	}
	for _, node := range h.Cluster.Nodes() {
		resp.Brokers = append(resp.Brokers, kmsg.MetadataResponseBroker{NodeID: node.ID, Host: node.Host, Port: node.Port})
	}
	resp.ClusterID, resp.ControllerID = new(h.Cluster.ID()), h.Controller.ID()
	if req.IncludeClusterAuthorizedOperations {
		resp.AuthorizedOperations = clusterOperations
	}

	switch {
	case req.Topics == nil || req.Version == 0 && len(req.Topics) == 0:
		for _, topic := range h.Cluster.Topics() {
			resp.Topics = append(resp.Topics, topicMetadata(topic))
		}
	case len(ids) > 0: // Kafka ignores names beside ids
		resp.Topics = h.metadataByID(ids)
	default:
		create := (req.Version < 4 || req.AllowAutoTopicCreation) && h.Settings.Broker().AutoCreateTopics
		resp.Topics = h.metadataByName(call, names, create)
	}
	for i := range resp.Topics {
		if topic := &resp.Topics[i]; req.IncludeTopicAuthorizedOperations && topic.Topic != nil {
			topic.AuthorizedOperations = topicOperations
		}
	}
	return nil
}

// refuseMetadata gives every topic the error, and says nothing of the cluster.
func refuseMetadata(req *kmsg.MetadataRequest, resp *kmsg.MetadataResponse, code int16) {
	resp.ErrorCode = code
	for _, topic := range req.Topics {
		answer := kmsg.NewMetadataResponseTopic()
		answer.Topic, answer.TopicID, answer.ErrorCode = cmp.Or(topic.Topic, new("")), topic.TopicID, code
		resp.Topics = append(resp.Topics, answer)
	}
}

// wantedTopics returns what the request asks for, each topic once.
func wantedTopics(req *kmsg.MetadataRequest) (names []string, ids []uuid.UUID, err error) {
	seen, blank := map[any]bool{}, false
	for _, topic := range req.Topics {
		switch id := uuid.UUID(topic.TopicID); {
		case id != uuid.Nil && req.Version < 12:
			return nil, nil, errcode.Errorf(kerr.InvalidRequest, "asking by topic id needs v12")
		case id == uuid.Nil && topic.Topic == nil:
			blank = true
		case id != uuid.Nil && !seen[id]:
			seen[id], ids = true, append(ids, id)
		case id == uuid.Nil && !seen[*topic.Topic]:
			seen[*topic.Topic], names = true, append(names, *topic.Topic)
		}
	}
	if blank && len(ids) == 0 {
		return nil, nil, errcode.Errorf(kerr.InvalidRequest, "a topic has neither a name nor an id")
	}
	return names, ids, nil
}

func (h *Handler) metadataByID(ids []uuid.UUID) (topics []kmsg.MetadataResponseTopic) {
	for _, id := range ids {
		answer := kmsg.NewMetadataResponseTopic()
		answer.TopicID, answer.ErrorCode = id, kerr.UnknownTopicID.Code
		if topic := h.Cluster.TopicByID(id); topic != nil {
			answer = topicMetadata(topic)
		}
		topics = append(topics, answer)
	}
	return topics
}

// metadataByName answers a topic that it creates with that topic, where Kafka
// would have the client ask again.
func (h *Handler) metadataByName(call *wire.Request, names []string, create bool) (topics []kmsg.MetadataResponseTopic) {
	faults := map[string]error{}
	var missing []string
	for _, name := range names {
		if h.Cluster.Topic(name) != nil {
			continue
		}
		switch faults[name] = controller.CheckTopicName(name); {
		case faults[name] != nil || !create:
		case !meta.Internal(name):
			missing = append(missing, name)
		default: // if this fails the topic is unknown, and the client asks again
			_ = coordinator.CreateTopic(call.Context(), h.Controller, h.Settings.Broker(), name)
		}
	}
	if len(missing) > 0 {
		for i, err := range h.Controller.AutoCreate(call.Context(), missing) {
			faults[missing[i]] = err
		}
	}
	for _, name := range names {
		answer := kmsg.NewMetadataResponseTopic()
		answer.Topic, answer.IsInternal = &name, meta.Internal(name)
		answer.ErrorCode = errcode.Of(cmp.Or[error](faults[name], kerr.UnknownTopicOrPartition))
		if topic := h.Cluster.Topic(name); topic != nil {
			answer = topicMetadata(topic)
		}
		topics = append(topics, answer)
	}
	return topics
}

func topicMetadata(topic *meta.Topic) kmsg.MetadataResponseTopic {
	answer := kmsg.NewMetadataResponseTopic()
	answer.Topic, answer.TopicID, answer.IsInternal = &topic.Name, topic.ID, meta.Internal(topic.Name)
	answer.Partitions = make([]kmsg.MetadataResponseTopicPartition, len(topic.Partitions))
	for i, p := range topic.Partitions {
		answer.Partitions[i] = kmsg.MetadataResponseTopicPartition{
			Partition: int32(i), Leader: p.Leader, LeaderEpoch: p.LeaderEpoch, Replicas: p.Replicas, ISR: p.InSync,
		}
	}
	return answer
}
