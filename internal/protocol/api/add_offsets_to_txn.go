package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) addOffsetsToTxn(call *wire.Request, req *kmsg.AddOffsetsToTxnRequest, resp *kmsg.AddOffsetsToTxnResponse) error {
	// Producers send this before they look for the group's coordinator, so the topic may not exist.
	err := coordinator.CreateTopic(call.Context(), h.Controller, h.Settings.Broker(), meta.OffsetsTopic)
	if topic := h.Cluster.Topic(meta.OffsetsTopic); topic != nil {
		offsets := txn.Partition{Topic: topic.Name, Index: coordinator.PartitionOf(req.Group, len(topic.Partitions))}
		err = h.Txns.Add(clientContext(call),
			producer(req.TransactionalID, req.ProducerID, req.ProducerEpoch, false), []txn.Partition{offsets})
	} else if err == nil {
		err = kerr.CoordinatorNotAvailable // it has just been deleted
	}
	resp.ErrorCode = txnCode(err, req.Version >= 2)
	return nil
}
