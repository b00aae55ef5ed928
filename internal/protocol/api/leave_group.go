package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) leaveGroup(_ *wire.Request, req *kmsg.LeaveGroupRequest, resp *kmsg.LeaveGroupResponse, done func()) error {
	var leavers []group.Leaver
	if req.Version < 3 {
		leavers = append(leavers, group.Leaver{MemberID: req.MemberID})
	}
	for _, m := range req.Members {
		leavers = append(leavers, group.Leaver{MemberID: m.MemberID, InstanceID: m.InstanceID})
	}
	h.Groups.Leave(req.Group, leavers, func(err error) {
		switch {
		case err != nil:
			resp.ErrorCode = errcode.Of(err)
		case req.Version < 3:
			resp.ErrorCode = errcode.Of(leavers[0].Err)
		default:
			for _, l := range leavers {
				resp.Members = append(resp.Members, kmsg.LeaveGroupResponseMember{
					MemberID: l.MemberID, InstanceID: l.InstanceID, ErrorCode: errcode.Of(l.Err),
				})
			}
		}
		done()
	})
	return nil
}
