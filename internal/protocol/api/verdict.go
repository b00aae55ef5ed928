package api

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// within returns the context of an admin request that has this timeout.
func (h *Handler) within(call *wire.Request, timeoutMillis int32) (context.Context, context.CancelFunc) {
	return h.Controller.Within(call.Context(), time.Duration(timeoutMillis)*time.Millisecond)
}

// verdict returns the code and the message for the item at index of an admin
// request. Items past the limit go without the message, which the first ones
// have, or a request of tiny items would get a huge answer.
func verdict(index int, err error) (int16, *string) {
	if index >= controller.MaxItems {
		return errcode.Of(err), nil
	}
	return errcode.Of(err), errcode.Message(err)
}
