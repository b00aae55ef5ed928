package api

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// Every failed login gets the same message, which clients show to their users. The cause
// goes to the log.
func (h *Handler) saslAuthenticate(call *wire.Request, req *kmsg.SASLAuthenticateRequest, resp *kmsg.SASLAuthenticateResponse) error {
	reply, err := call.ContinueLogin(req.SASLAuthBytes)
	resp.SASLAuthBytes = reply
	if errors.Is(err, wire.ErrOutOfOrder) {
		resp.ErrorCode, resp.ErrorMessage = kerr.IllegalSaslState.Code, new("no login is under way on this connection")
	} else if err != nil {
		resp.ErrorCode = kerr.SaslAuthenticationFailed.Code
		resp.ErrorMessage = new("authentication failed: the user is unknown, or the password is wrong")
	}
	return nil
}
