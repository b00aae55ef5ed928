package api

import (
	"cmp"
	"sync"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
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
		results := h.writeMarkersHere(replica.Marker{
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

// writeMarkersHere appends a marker to partitions that this node leads, and returns
// each one's result once that is durable.
func (h *Handler) writeMarkersHere(marker replica.Marker, to []txn.Partition) []error {
	var (
		results   = make([]error, len(to))
		writes    = make([]replica.Write, len(to))
		ofOffsets []int
		pending   sync.WaitGroup
	)
	for i, p := range to {
		switch partition, err := h.Replicas.Topic(p.Topic).Partition(p.Index); {
		case err != nil:
			results[i] = err
		case p.Topic == meta.OffsetsTopic:
			ofOffsets = append(ofOffsets, i)
		default:
			writes[i] = partition.AppendMarker(marker)
		}
	}
	pending.Add(1 + len(ofOffsets))
	h.Replicas.AwaitWrites(writes, 0, pending.Done)
	for _, i := range ofOffsets { // last, since a group coordinator may still be loading
		h.Groups.EndTxn(to[i].Index, marker, func(err error) {
			results[i] = err
			pending.Done()
		})
	}
	pending.Wait()
	for i := range results {
		results[i] = cmp.Or(results[i], writes[i].Err)
	}
	return results
}
