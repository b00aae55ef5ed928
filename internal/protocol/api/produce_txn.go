package api

import (
	"context"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// transactional returns the producer of the records, if they are a transaction's.
func (to *producePartition) transactional() (txn.Identity, bool) {
	b, _, err := batch.Next(to.records)
	if err != nil || b.Magic() != 2 || !b.Transactional() {
		return txn.Nobody, false
	}
	return txn.Identity{ID: b.ProducerID(), Epoch: b.ProducerEpoch()}, true
}

// checkTransactional refuses the whole request if it has a transaction's records
// but no transactional id.
func (p *produceCall) checkTransactional() error {
	for i := 0; p.transactionalID == nil && i < len(p.partitions); i++ {
		if _, ok := p.partitions[i].transactional(); ok {
			return errcode.Errorf(kerr.TransactionalIDAuthorizationFailed, "transactional records need a transactional id")
		}
	}
	return nil
}

// enlistWrites gives a guard, or a refusal, to each partition that is to get a
// transaction's records. The caller releases the guards.
func (h *Handler) enlistWrites(ctx context.Context, p *produceCall) {
	var (
		writer     = txn.Producer{TransactionalID: *p.transactionalID, Version2: p.version >= 12}
		inTxn      []*producePartition
		partitions []*replica.Partition
	)
	for i := range p.partitions {
		to := &p.partitions[i]
		identity, ok := to.transactional()
		if !ok || to.refusal != nil || identity.ID < 0 {
			continue
		}
		if len(inTxn) > 0 && identity != writer.Identity {
			p.refuseAll(errcode.Errorf(kerr.InvalidProducerIDMapping, "one request has the transactions of two producers"))
			return
		}
		writer.Identity, inTxn, partitions = identity, append(inTxn, to), append(partitions, to.partition)
	}
	guards, refusals := h.Txns.Enlist(ctx, writer, partitions, p.version >= 11)
	for i, to := range inTxn {
		to.guard, to.refusal = guards[i], retriableByProducer(refusals[i], writer.Version2)
	}
}

// retriableByProducer turns the coordinator's temporary errors into an error that every
// version of producer retries, without refreshing its metadata.
func retriableByProducer(err error, version2 bool) error {
	switch code := errcode.Of(err); {
	case code == kerr.ConcurrentTransactions.Code && !version2, code == kerr.NotCoordinator.Code,
		code == kerr.CoordinatorNotAvailable.Code, code == kerr.CoordinatorLoadInProgress.Code:
		return errcode.Errorf(kerr.NotEnoughReplicas, "asking the transaction's coordinator: %w", err)
	}
	return err
}
