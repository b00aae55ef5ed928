package api

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) metadata(call *wire.Request, req *kmsg.MetadataRequest, resp *kmsg.MetadataResponse, done func()) error {
	names, ids, err := wantedTopics(req)
	if err != nil {
		refuseMetadata(req, resp, errcode.Of(err))
		done()
		return nil
	}
	if req.IncludeClusterAuthorizedOperations {
		resp.AuthorizedOperations = clusterOperations
	}

	all := req.Topics == nil || req.Version == 0 && len(req.Topics) == 0
	var topicErrs map[string]error
	if len(ids) == 0 { // Kafka ignores names beside ids
		create := (req.Version < 4 || req.AllowAutoTopicCreation) && h.Settings.Broker().AutoCreateTopics
		topicErrs = h.findOrCreate(call, names, create)
	}

	reply := &metadataReply{resp: resp, live: h.listBrokers(call, resp)}
	switch {
	case all:
		err = h.metadataOfAll(call, reply)
	case len(ids) > 0:
		err = h.metadataByID(call, reply, ids)
	default:
		err = h.metadataByName(call, reply, names, topicErrs)
	}
	if err != nil {
		return err
	}
	if ignoresInternalTopics(call.ClientID) {
		showScheduleTopicsAsOrdinary(resp.Topics)
	}
	for i := range resp.Topics {
		if topic := &resp.Topics[i]; req.IncludeTopicAuthorizedOperations && topic.Topic != nil {
			topic.AuthorizedOperations = topicOperations
		}
	}
	call.Answer(reply.encode)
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
			seen[id] = true
			ids = append(ids, id)
		case id == uuid.Nil && !seen[*topic.Topic]:
			seen[*topic.Topic] = true
			names = append(names, *topic.Topic)
		}
	}
	if blank && len(ids) == 0 {
		return nil, nil, errcode.Errorf(kerr.InvalidRequest, "a topic has neither a name nor an id")
	}
	return names, ids, nil
}

func (h *Handler) metadataOfAll(call *wire.Request, reply *metadataReply) error {
	// Even the list of topics is large, so the partitions are reserved before it is made.
	partitions := h.Cluster.PartitionCount()
	if err := reserveReply(call, partitions, 0); err != nil {
		return err
	}
	return reply.describe(call, h.Cluster.Topics(), partitions, nil)
}

func (h *Handler) metadataByID(call *wire.Request, reply *metadataReply, ids []uuid.UUID) error {
	topics := make([]*meta.Topic, len(ids))
	for i, id := range ids {
		topics[i] = h.Cluster.TopicByID(id)
	}
	return reply.describe(call, topics, 0, func(i int, answer *kmsg.MetadataResponseTopic) {
		answer.TopicID, answer.ErrorCode = ids[i], kerr.UnknownTopicID.Code
	})
}

var errJustDeleted = errcode.Errorf(kerr.UnknownTopicOrPartition, "the topic was deleted, and is being created again")

// findOrCreate returns the errors of the missing topics, after creating those that it may.
// Unlike in Kafka, a created topic is in the same response. The exception is a topic that was
// just deleted, since a client that checks on the deletion must see it gone.
func (h *Handler) findOrCreate(call *wire.Request, names []string, create bool) map[string]error {
	topicErrs := map[string]error{}
	var missing []string
	for _, name := range names {
		if h.Cluster.Topic(name) != nil {
			continue
		}
		topicErrs[name] = controller.CheckTopicName(name)
		switch {
		case topicErrs[name] != nil || !create:
		case !meta.Internal(name):
			missing = append(missing, name)
		default: // if this fails the topic is unknown, and the client asks again
			_ = coordinator.CreateTopic(call.Context(), h.Controller, h.Settings.Broker(), name)
		}
	}
	if len(missing) > 0 && !h.overMutationQuota(call) {
		created := 0
		for i, err := range h.Controller.AutoCreate(call.Context(), missing) {
			if errors.Is(err, kerr.RequestTimedOut) {
				err = kerr.LeaderNotAvailable // every client retries after this error
			}
			if errors.Is(err, controller.ErrAutoCreateCeiling) {
				// The response has no field for a message, so the cause is logged.
				h.ceilingWarning.Do(func() { h.Logger.Warn("refused to auto-create a topic", "topic", missing[i], "cause", err) })
			}
			if err == nil && h.Controller.JustDeleted(missing[i]) {
				err = errJustDeleted
			}
			topicErrs[missing[i]] = err
			created += h.partitionCount(missing[i])
		}
		h.Quotas.Mutated(call.User, call.ClientID, created)
	}
	return topicErrs
}

func (h *Handler) metadataByName(call *wire.Request, reply *metadataReply, names []string, topicErrs map[string]error) error {
	topics := make([]*meta.Topic, len(names))
	for i, name := range names {
		if !errors.Is(topicErrs[name], errJustDeleted) {
			topics[i] = h.Cluster.Topic(name)
		}
	}
	return reply.describe(call, topics, 0, func(i int, answer *kmsg.MetadataResponseTopic) {
		answer.Topic, answer.IsInternal = &names[i], meta.Internal(names[i])
		answer.ErrorCode = errcode.Of(cmp.Or[error](topicErrs[names[i]], kerr.UnknownTopicOrPartition))
	})
}

// describe waits for the memory that the topics' answers take, less the entries that
// are already reserved, and puts them in the reply. It calls unknown for each topic that is nil.
func (r *metadataReply) describe(
	call *wire.Request, topics []*meta.Topic, reserved int, unknown func(int, *kmsg.MetadataResponseTopic),
) error {
	entries, textBytes := len(topics), 0
	for _, topic := range topics {
		if topic != nil {
			entries += len(topic.Partitions)
			textBytes += metadataTextBytes(topic)
		}
	}
	if err := reserveReply(call, max(entries-reserved, 0), textBytes); err != nil {
		return err
	}
	r.topics, r.resp.Topics = topics, make([]kmsg.MetadataResponseTopic, len(topics))
	for i, topic := range topics {
		answer := &r.resp.Topics[i]
		answer.Default()
		if topic == nil {
			unknown(i, answer)
		} else {
			answer.Topic, answer.TopicID, answer.IsInternal = &topic.Name, topic.ID, listedAsInternal(topic)
		}
	}
	return nil
}

// liveNodes is a snapshot of the registered brokers' ids, so that an answer names as leaders only
// the brokers that it lists.
type liveNodes []int32

func (h *Handler) liveNodes() liveNodes { return slices.Collect(maps.Keys(h.Cluster.Registrations())) }

func (live liveNodes) has(node int32) bool { return slices.Contains(live, node) }

func (live liveNodes) leader(p *meta.Partition) int32 {
	if !live.has(p.Leader) {
		return meta.NoLeader
	}
	return p.Leader
}

func (live liveNodes) offline(replicas []int32) (offline []int32) {
	for _, node := range replicas {
		if !live.has(node) {
			offline = append(offline, node)
		}
	}
	return offline
}

func listedAsInternal(topic *meta.Topic) bool {
	return meta.Internal(topic.Name) || topic.IsScheduleTopic()
}

// ignoresInternalTopics recognizes, by their default client ids, the producers that find no
// partitions in an internal topic: kafka-python 3's, and kafka-go's Writer.
func ignoresInternalTopics(clientID string) bool {
	return clientID == "" || strings.Contains(clientID, "kafka-go") || strings.HasPrefix(clientID, "kafka-python-producer")
}

func showScheduleTopicsAsOrdinary(topics []kmsg.MetadataResponseTopic) {
	for i := range topics {
		topics[i].IsInternal = topics[i].IsInternal && meta.Internal(*topics[i].Topic)
	}
}

// amendMetadataRefusal still describes the cluster, and has a top-level error only if no topic can carry it.
func amendMetadataRefusal(r *refusal, resp *kmsg.MetadataResponse) {
	if len(resp.Topics) > 0 {
		resp.ErrorCode = 0
	}
	r.listBrokers(r.call, resp)
}

// listBrokers fills in the cluster and its live nodes, and returns those nodes.
func (h *Handler) listBrokers(call *wire.Request, resp *kmsg.MetadataResponse) liveNodes {
	live := h.liveNodes()
	for _, node := range h.Cluster.Nodes() {
		if node = node.On(call.Listener); live.has(node.ID) {
			resp.Brokers = append(resp.Brokers, kmsg.MetadataResponseBroker{NodeID: node.ID, Host: node.Host, Port: node.Port})
		}
	}
	resp.ClusterID, resp.ControllerID = new(h.Cluster.ID()), h.Controller.ID()
	return live
}
