package txn

import (
	"context"
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
)

// Enlist is called by a partition's leader before it takes a transactional write. It makes sure
// that each partition is in p's open transaction, with at most one request to p's coordinator.
// For each partition it returns a guard, which the caller must release, and the error that
// refuses the write, if any.
func (c *Coordinator) Enlist(
	ctx context.Context, p Producer, partitions []*replica.Partition, knowsAbortable bool,
) ([]*replica.TxnGuard, []error) {
	guards, refusals := make([]*replica.TxnGuard, len(partitions)), make([]error, len(partitions))
	var unverified []Partition
	for i, partition := range partitions {
		if guards[i] = partition.GuardTxn(p.ID, p.Epoch, p.Version2); !guards[i].Open && guards[i].Fenced == nil {
			unverified = append(unverified, Partition{partition.Topic, partition.Index})
		}
	}
	var results []error
	if len(unverified) > 0 {
		results = c.askCoordinator(ctx, p, unverified)
	}
	for i, guard := range guards {
		refusals[i] = guard.Fenced
		if !guard.Open && guard.Fenced == nil {
			refusals[i], results = forWriter(results[0], knowsAbortable), results[1:]
		}
	}
	return guards, refusals
}

// forWriter turns the coordinator's error into one that a write can be given.
func forWriter(err error, knowsAbortable bool) error {
	switch {
	case errors.Is(err, kerr.ProducerFenced):
		return errcode.Errorf(kerr.InvalidProducerEpoch, "%w", err)
	case errors.Is(err, kerr.TransactionAbortable) && !knowsAbortable:
		return errcode.Errorf(kerr.InvalidTxnState, "%w", err)
	}
	return err
}

// askCoordinator returns, for each partition, nil if it is in p's open transaction. Version 2
// of the protocol adds the partitions; the old protocol verifies that the client has added them.
func (c *Coordinator) askCoordinator(ctx context.Context, p Producer, partitions []Partition) []error {
	node, err := coordinator.Find(c.cfg.Cluster, meta.TransactionsTopic, p.TransactionalID)
	switch {
	case err == nil && node.ID != c.cfg.Settings.Broker().NodeID:
		return c.askOtherNode(ctx, node.ID, p, partitions)
	case p.Version2:
		return slices.Repeat([]error{c.Add(ctx, p, partitions)}, len(partitions))
	}
	return c.Verify(ctx, p, partitions)
}

func (c *Coordinator) askOtherNode(ctx context.Context, node int32, p Producer, partitions []Partition) []error {
	sent := kmsg.AddPartitionsToTxnRequestTransaction{
		TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch, VerifyOnly: !p.Version2,
	}
	for _, topic := range byTopic(partitions) {
		sent.Topics = append(sent.Topics, kmsg.AddPartitionsToTxnRequestTransactionTopic(topic))
	}
	req := &kmsg.AddPartitionsToTxnRequest{Version: 5, Transactions: []kmsg.AddPartitionsToTxnRequestTransaction{sent}}
	resp, err := c.cfg.Peers.Do(ctx, node, req)
	if err != nil {
		return slices.Repeat([]error{errcode.Errorf(kerr.CoordinatorNotAvailable, "%w", err)}, len(partitions))
	}
	codes := map[Partition]int16{}
	for _, answer := range resp.(*kmsg.AddPartitionsToTxnResponse).Transactions {
		for _, topic := range answer.Topics {
			for _, p := range topic.Partitions {
				// These two codes mean only that the other node's metadata is a moment behind.
				if p.ErrorCode != kerr.UnknownTopicOrPartition.Code && p.ErrorCode != kerr.OperationNotAttempted.Code {
					codes[Partition{topic.Topic, p.Partition}] = p.ErrorCode
				}
			}
		}
	}
	return resultsFrom(node, partitions, codes, kerr.CoordinatorNotAvailable)
}
