package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) endTxn(call *wire.Request, req *kmsg.EndTxnRequest, resp *kmsg.EndTxnResponse) error {
	p := producer(req.TransactionalID, req.ProducerID, req.ProducerEpoch, req.Version >= 5)
	next, err := h.Txns.End(clientContext(call), p, req.Commit)
	resp.ErrorCode, resp.ProducerID, resp.ProducerEpoch = txnCode(err, req.Version >= 2), next.ID, next.Epoch
	return nil
}
