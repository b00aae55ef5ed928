package api

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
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
