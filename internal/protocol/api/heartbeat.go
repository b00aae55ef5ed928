package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) heartbeat(_ *wire.Request, req *kmsg.HeartbeatRequest, resp *kmsg.HeartbeatResponse) error {
	caller := group.Caller{Group: req.Group, MemberID: req.MemberID, InstanceID: req.InstanceID, Generation: req.Generation}
	resp.ErrorCode = errcode.Of(h.Groups.Heartbeat(caller))
	return nil
}
