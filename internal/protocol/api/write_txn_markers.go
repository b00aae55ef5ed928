package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

func (h *Handler) writeTxnMarkers(call *wire.Request, req *kmsg.WriteTxnMarkersRequest, resp *kmsg.WriteTxnMarkersResponse) error {
	for _, m := range req.Markers {
		if err := call.Context().Err(); err != nil {
			return err
		}
		var partitions []txn.Partition
		for _, topic := range m.Topics {
			for _, index := range topic.Partitions {
				partitions = append(partitions, txn.Partition{Topic: topic.Topic, Index: index})
			}
		}
		results := h.Txns.AppendMarkers(replica.Marker{
			ProducerID: m.ProducerID, ProducerEpoch: m.ProducerEpoch, Commit: m.Committed,
			CoordinatorEpoch: m.CoordinatorEpoch, Version2: m.TransactionVersion >= 2,
		}, partitions)
		marked := kmsg.WriteTxnMarkersResponseMarker{ProducerID: m.ProducerID}
		for _, topic := range m.Topics {
			answer := kmsg.WriteTxnMarkersResponseMarkerTopic{Topic: topic.Topic}
			for i, index := range topic.Partitions {
				answer.Partitions = append(answer.Partitions,
					kmsg.WriteTxnMarkersResponseMarkerTopicPartition{Partition: index, ErrorCode: errcode.Of(results[i])})
			}
			if len(answer.Partitions) > 0 {
				results, marked.Topics = results[len(topic.Partitions):], append(marked.Topics, answer)
			}
		}
		if len(marked.Topics) > 0 {
			resp.Markers = append(resp.Markers, marked)
		}
	}
	return nil
}
