package api

import (
	"context"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
)

// A transaction's coordinator and its partitions' leaders may be on different
// nodes. These are the two questions that they then put to each other.

// askCoordinator returns, for each partition, nil if it is in p's open transaction.
// Version 2 adds them, and the old protocol checks that the client has.
func (h *Handler) askCoordinator(ctx context.Context, p txn.Producer, partitions []txn.Partition) []error {
	node, err := coordinator.Find(h.Cluster, meta.TransactionsTopic, p.TransactionalID)
	switch {
	case err == nil && node.ID != h.Settings.Broker().NodeID:
		return h.askOtherCoordinator(ctx, node.ID, p, partitions)
	case p.Version2:
		return slices.Repeat([]error{h.Txns.Add(ctx, p, partitions)}, len(partitions))
	}
	return h.Txns.Verify(ctx, p, partitions)
}

func (h *Handler) askOtherCoordinator(ctx context.Context, node int32, p txn.Producer, partitions []txn.Partition) []error {
	question := kmsg.AddPartitionsToTxnRequestTransaction{
		TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch, VerifyOnly: !p.Version2,
	}
	for topic, indexes := range byTopic(partitions) {
		question.Topics = append(question.Topics, kmsg.AddPartitionsToTxnRequestTransactionTopic{Topic: topic, Partitions: indexes})
	}
	resp, err := h.Peers.Do(ctx, node, &kmsg.AddPartitionsToTxnRequest{Version: 5, Transactions: []kmsg.AddPartitionsToTxnRequestTransaction{question}})
	codes := map[txn.Partition]int16{}
	if err == nil {
		for _, answer := range resp.(*kmsg.AddPartitionsToTxnResponse).Transactions {
			for _, topic := range answer.Topics {
				for _, partition := range topic.Partitions {
					// These two say only that its metadata is a moment behind this node's.
					if code := partition.ErrorCode; code != kerr.UnknownTopicOrPartition.Code && code != kerr.OperationNotAttempted.Code {
						codes[txn.Partition{Topic: topic.Topic, Index: partition.Partition}] = code
					}
				}
			}
		}
	}
	return answersOf(node, partitions, codes, err, kerr.CoordinatorNotAvailable)
}

func byTopic(partitions []txn.Partition) map[string][]int32 {
	topics := map[string][]int32{}
	for _, p := range partitions {
		topics[p.Topic] = append(topics[p.Topic], p.Index)
	}
	return topics
}

// answersOf turns another node's codes into errors. A partition that has none gets
// the error unanswered.
func answersOf(node int32, partitions []txn.Partition, codes map[txn.Partition]int16, cause error, unanswered *kerr.Error) []error {
	missing := errcode.Errorf(unanswered, "node %d gave no answer for the partition", node)
	if cause != nil {
		missing = errcode.Errorf(unanswered, "%w", cause)
	}
	results := make([]error, len(partitions))
	for i, p := range partitions {
		if code, ok := codes[p]; ok {
			results[i] = kerr.ErrorForCode(code)
		} else {
			results[i] = missing
		}
	}
	return results
}

// WriteMarkers takes a marker to the partitions' leaders, all at once, and returns
// each one's result once that is durable.
func (h *Handler) WriteMarkers(ctx context.Context, marker replica.Marker, to []txn.Partition) []error {
	self, places := h.Settings.Broker().NodeID, map[int32][]int{}
	for i, p := range to {
		leader := self // which refuses what has no leader
		if topic := h.Cluster.Topic(p.Topic); topic != nil && int(p.Index) < len(topic.Partitions) && topic.Partitions[p.Index].Leader != meta.NoLeader {
			leader = topic.Partitions[p.Index].Leader
		}
		places[leader] = append(places[leader], i)
	}
	if len(places[self]) == len(to) {
		return h.writeMarkersHere(marker, to)
	}
	results := make([]error, len(to))
	var sending sync.WaitGroup
	for leader, at := range places {
		sending.Go(func() {
			partitions := make([]txn.Partition, len(at))
			for i, place := range at {
				partitions[i] = to[place]
			}
			for i, err := range h.writeMarkersOn(ctx, leader, marker, partitions) {
				results[at[i]] = err
			}
		})
	}
	sending.Wait()
	return results
}

func (h *Handler) writeMarkersOn(ctx context.Context, node int32, marker replica.Marker, to []txn.Partition) []error {
	if node == h.Settings.Broker().NodeID {
		return h.writeMarkersHere(marker, to)
	}
	sent := kmsg.WriteTxnMarkersRequestMarker{
		ProducerID: marker.ProducerID, ProducerEpoch: marker.ProducerEpoch, Committed: marker.Commit, CoordinatorEpoch: marker.CoordinatorEpoch,
	}
	if marker.Version2 {
		sent.TransactionVersion = 2
	}
	for topic, indexes := range byTopic(to) {
		sent.Topics = append(sent.Topics, kmsg.WriteTxnMarkersRequestMarkerTopic{Topic: topic, Partitions: indexes})
	}
	resp, err := h.Peers.Do(ctx, node, &kmsg.WriteTxnMarkersRequest{Version: 2, Markers: []kmsg.WriteTxnMarkersRequestMarker{sent}})
	codes := map[txn.Partition]int16{}
	if err == nil {
		for _, answer := range resp.(*kmsg.WriteTxnMarkersResponse).Markers {
			for _, topic := range answer.Topics {
				for _, partition := range topic.Partitions {
					codes[txn.Partition{Topic: topic.Topic, Index: partition.Partition}] = partition.ErrorCode
				}
			}
		}
	}
	return answersOf(node, to, codes, err, kerr.NetworkException)
}
