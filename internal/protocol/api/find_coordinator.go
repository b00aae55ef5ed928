package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// coordinatorTopics is by key type. Share groups, the third type, have none.
var coordinatorTopics = map[int8]string{0: meta.OffsetsTopic, 1: meta.TransactionsTopic}

var errKeyType = errcode.Errorf(kerr.InvalidRequest, "only groups and transactional ids have coordinators")

// findCoordinator creates the coordinator's topic if need be, and waits for it. Kafka has the
// client retry instead.
func (h *Handler) findCoordinator(call *wire.Request, req *kmsg.FindCoordinatorRequest, resp *kmsg.FindCoordinatorResponse) error {
	keys := req.CoordinatorKeys
	if req.Version < 4 {
		keys = []string{req.CoordinatorKey}
	}
	refusal := errKeyType
	topic, known := coordinatorTopics[req.CoordinatorType]
	if known && len(keys) > 0 {
		refusal = coordinator.CreateTopic(call.Context(), h.Controller, h.Settings.Broker(), topic)
	}
	if err := reserveReply(call, len(keys), 0); err != nil {
		return err
	}
	for i, key := range keys {
		node, err := meta.Node{}, refusal
		if err == nil {
			node, err = coordinator.Find(h.Cluster, topic, key)
			node = node.On(call.Listener)
		}
		if err != nil {
			node = meta.Node{ID: -1, Port: -1}
		}
		found := kmsg.FindCoordinatorResponseCoordinator{Key: key, NodeID: node.ID, Host: node.Host, Port: node.Port}
		found.ErrorCode, found.ErrorMessage = itemError(i, err)
		resp.Coordinators = append(resp.Coordinators, found)
	}
	if req.Version < 4 {
		only := resp.Coordinators[0]
		resp.ErrorCode, resp.ErrorMessage = only.ErrorCode, only.ErrorMessage
		resp.NodeID, resp.Host, resp.Port = only.NodeID, only.Host, only.Port
	}
	return nil
}
