package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) initProducerID(call *wire.Request, req *kmsg.InitProducerIDRequest, resp *kmsg.InitProducerIDResponse) error {
	var next txn.Identity
	var err error
	claimed := txn.Identity{ID: req.ProducerID, Epoch: req.ProducerEpoch}
	switch {
	case (claimed.ID == -1) != (claimed.Epoch == -1):
		err = errcode.Errorf(kerr.InvalidRequest, "a producer id and its epoch come together")
	case req.TransactionalID == nil:
		next.ID, err = h.Controller.NextProducerID(call.Context())
	default:
		next, err = h.Txns.InitProducer(clientContext(call), *req.TransactionalID, req.TransactionTimeoutMillis, claimed)
	}
	if err != nil {
		next = txn.Nobody
	}
	resp.ErrorCode, resp.ProducerID, resp.ProducerEpoch = txnCode(err, req.Version >= 4), next.ID, next.Epoch
	return nil
}
