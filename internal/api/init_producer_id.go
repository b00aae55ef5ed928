package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/wire"
)

func (h *Handler) initProducerID(call *wire.Request, req *kmsg.InitProducerIDRequest, resp *kmsg.InitProducerIDResponse) error {
	resp.ProducerID, resp.ProducerEpoch = -1, -1
	if req.TransactionalID != nil || (req.ProducerID == -1) != (req.ProducerEpoch == -1) {
		resp.ErrorCode = kerr.InvalidRequest.Code
		return nil
	}
	id, err := h.Controller.NextProducerID(call.Context())
	if resp.ErrorCode = errcode.Of(err); err == nil {
		resp.ProducerID, resp.ProducerEpoch = id, 0
	}
	return nil
}
