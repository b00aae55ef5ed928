package api

import (
	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/errcode"
)

// verdict returns the code and the message for the item at index of an admin
// request. Items past the limit go without the message, which the first ones
// have, or a request of tiny items would get a huge answer.
func verdict(index int, err error) (int16, *string) {
	if index >= controller.MaxItems {
		return errcode.Of(err), nil
	}
	return errcode.Of(err), errcode.Message(err)
}
