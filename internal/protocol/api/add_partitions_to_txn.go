package api

import (
	"context"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// Clients send one transaction. From v4, which is meant for brokers, there may
// be several.
func (h *Handler) addPartitionsToTxn(call *wire.Request, req *kmsg.AddPartitionsToTxnRequest, resp *kmsg.AddPartitionsToTxnResponse) error {
	if req.Version >= 4 {
		for i := range req.Transactions {
			if err := call.Context().Err(); err != nil { // each may wait for the disk
				return err
			}
			resp.Transactions = append(resp.Transactions, h.addToTxn(clientContext(call), &req.Transactions[i], req.Version))
		}
		return nil
	}
	only := kmsg.AddPartitionsToTxnRequestTransaction{
		TransactionalID: req.TransactionalID, ProducerID: req.ProducerID, ProducerEpoch: req.ProducerEpoch,
	}
	for _, topic := range req.Topics {
		only.Topics = append(only.Topics, kmsg.AddPartitionsToTxnRequestTransactionTopic(topic))
	}
	for _, topic := range h.addToTxn(clientContext(call), &only, req.Version).Topics {
		answer := kmsg.AddPartitionsToTxnResponseTopic{Topic: topic.Topic}
		for _, p := range topic.Partitions {
			answer.Partitions = append(answer.Partitions, kmsg.AddPartitionsToTxnResponseTopicPartition(p))
		}
		resp.Topics = append(resp.Topics, answer)
	}
	return nil
}

func (h *Handler) addToTxn(
	ctx context.Context, req *kmsg.AddPartitionsToTxnRequestTransaction, version int16,
) kmsg.AddPartitionsToTxnResponseTransaction {
	var partitions []txn.Partition
	for _, topic := range req.Topics {
		for _, index := range topic.Partitions {
			partitions = append(partitions, txn.Partition{Topic: topic.Topic, Index: index})
		}
	}
	p := producer(req.TransactionalID, req.ProducerID, req.ProducerEpoch, version >= 4)
	results, ok := h.checkAddable(partitions, version >= 4)
	switch {
	case !ok:
	case req.VerifyOnly:
		results = h.Txns.Verify(ctx, p, partitions)
	default:
		results = slices.Repeat([]error{h.Txns.Add(ctx, p, partitions)}, len(partitions))
	}
	// Kafka repeats a repeated partition in its answer only if it tried to add the partitions.
	keepRepeats, seen := ok && !req.VerifyOnly, map[string]map[int32]bool{}
	resp := kmsg.AddPartitionsToTxnResponseTransaction{TransactionalID: req.TransactionalID}
	for _, topic := range req.Topics {
		answer := kmsg.AddPartitionsToTxnResponseTransactionTopic{Topic: topic.Topic}
		answered := seen[topic.Topic]
		if answered == nil {
			answered = map[int32]bool{}
			seen[topic.Topic] = answered
		}
		for i, index := range topic.Partitions {
			if keepRepeats || !answered[index] {
				answered[index] = true
				answer.Partitions = append(answer.Partitions,
					kmsg.AddPartitionsToTxnResponseTransactionTopicPartition{
						Partition: index, ErrorCode: txnCode(results[i], version >= 2),
					})
			}
		}
		results = results[len(topic.Partitions):]
		if keepRepeats || len(answer.Partitions) > 0 {
			resp.Topics = append(resp.Topics, answer)
		}
	}
	return resp
}

// checkAddable reports whether every partition may be added. If not, none is, and
// each has its refusal.
func (h *Handler) checkAddable(partitions []txn.Partition, internalToo bool) (refusals []error, ok bool) {
	refusals, ok = make([]error, len(partitions)), true
	for i, p := range partitions {
		switch topic := h.Cluster.Topic(p.Topic); {
		case meta.Internal(p.Topic) && !internalToo:
			refusals[i], ok = kerr.TopicAuthorizationFailed, false
		case topic == nil || p.Index < 0 || int(p.Index) >= len(topic.Partitions):
			refusals[i], ok = kerr.UnknownTopicOrPartition, false
		default:
			refusals[i] = kerr.OperationNotAttempted
		}
	}
	return refusals, ok
}

// amendAddPartitionsRefusal leaves only the top-level error, which versions from 4 have.
func amendAddPartitionsRefusal(_ *refusal, resp *kmsg.AddPartitionsToTxnResponse) {
	resp.Transactions = nil
}
