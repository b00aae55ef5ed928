package api

import (
	"context"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
)

func producer(transactionalID string, id int64, epoch int16, version2 bool) txn.Producer {
	return txn.Producer{TransactionalID: transactionalID, Identity: txn.Identity{ID: id, Epoch: epoch}, Version2: version2}
}

// txnCode returns the code of the transaction coordinator's error, for a client
// that may be older than PRODUCER_FENCED.
func txnCode(err error, knowsFenced bool) int16 {
	if !knowsFenced && errors.Is(err, kerr.ProducerFenced) {
		return kerr.InvalidProducerEpoch.Code
	}
	return errcode.Of(err)
}

// enlist makes sure that each partition is in p's open transaction, with at most
// one question to the coordinator. It returns for each partition a guard, which
// the caller must release, and the error that refuses its write, if any.
func (h *Handler) enlist(ctx context.Context, p txn.Producer, partitions []*replica.Partition, knowsAbortable bool) ([]*replica.TxnGuard, []error) {
	guards, refusals := make([]*replica.TxnGuard, len(partitions)), make([]error, len(partitions))
	var doubtful []txn.Partition
	for i, partition := range partitions {
		if guards[i] = partition.GuardTxn(p.ID, p.Epoch, p.Version2); !guards[i].Open && guards[i].Fenced == nil {
			doubtful = append(doubtful, txn.Partition{Topic: partition.Topic, Index: partition.Index})
		}
	}
	var results []error
	if len(doubtful) > 0 {
		results = h.askCoordinator(ctx, p, doubtful)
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
