package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) unregisterBroker(call *wire.Request, req *kmsg.UnregisterBrokerRequest, resp *kmsg.UnregisterBrokerResponse) error {
	err := h.Controller.Unregister(call.Context(), req.BrokerID)
	resp.ErrorCode, resp.ErrorMessage = errcode.Of(err), errcode.Message(err)
	return nil
}
