package api

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// After SaslHandshake v0, SASL tokens come without a request header. After v1, they come in SaslAuthenticate.
func (h *Handler) saslHandshake(call *wire.Request, req *kmsg.SASLHandshakeRequest, resp *kmsg.SASLHandshakeResponse) error {
	offered, err := call.BeginLogin(req.Mechanism, req.Version == 0)
	resp.SupportedMechanisms = offered
	if errors.Is(err, wire.ErrNoMechanism) {
		resp.ErrorCode = kerr.UnsupportedSaslMechanism.Code
	} else if err != nil {
		resp.ErrorCode = kerr.IllegalSaslState.Code
	}
	return nil
}
