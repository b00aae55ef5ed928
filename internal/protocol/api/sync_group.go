package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) syncGroup(call *wire.Request, req *kmsg.SyncGroupRequest, resp *kmsg.SyncGroupResponse, done func()) error {
	if req.Version >= 5 && (req.ProtocolType == nil || req.Protocol == nil) {
		resp.ErrorCode = kerr.InconsistentGroupProtocol.Code
		done()
		return nil
	}
	sync := &group.Sync{
		Caller:       group.Caller{Group: req.Group, MemberID: req.MemberID, InstanceID: req.InstanceID, Generation: req.Generation},
		ProtocolType: req.ProtocolType, Protocol: req.Protocol, Assignments: map[string][]byte{},
	}
	for _, a := range req.GroupAssignment {
		sync.Assignments[a.MemberID] = a.MemberAssignment
	}
	call.Parked(h.Groups.Sync(sync, func(synced group.Synced) {
		resp.ErrorCode = errcode.Of(synced.Err)
		if synced.Err == nil {
			resp.ProtocolType, resp.Protocol, resp.MemberAssignment = &synced.ProtocolType, &synced.Protocol, synced.Assignment
		}
		done()
	}))
	return nil
}
