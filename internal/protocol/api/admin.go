package api

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// adminContext returns the context of an admin request that has this timeout.
func (h *Handler) adminContext(call *wire.Request, timeoutMillis int32) (context.Context, context.CancelFunc) {
	return h.Controller.WithTimeout(call.Context(), time.Duration(timeoutMillis)*time.Millisecond)
}

// itemError returns the error code and the message for the item at index of an admin
// request. Items after the first controller.MaxItems get no message, so that a request
// of tiny items cannot draw a huge answer.
func itemError(index int, err error) (int16, *string) {
	if index >= controller.MaxItems {
		return errcode.Of(err), nil
	}
	return errcode.Of(err), errcode.Message(err)
}
