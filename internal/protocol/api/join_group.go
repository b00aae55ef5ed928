package api

import (
	"bytes"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) joinGroup(call *wire.Request, req *kmsg.JoinGroupRequest, resp *kmsg.JoinGroupResponse, done func()) error {
	join := &group.Join{
		Caller:            group.Caller{Group: req.Group, MemberID: req.MemberID, InstanceID: req.InstanceID},
		ClientID:          call.ClientID,
		ClientHost:        clientHost(call.RemoteAddr()),
		SessionTimeout:    time.Duration(req.SessionTimeoutMillis) * time.Millisecond,
		RebalanceTimeout:  time.Duration(req.RebalanceTimeoutMillis) * time.Millisecond,
		ProtocolType:      req.ProtocolType,
		RequireMemberID:   req.Version >= 4,
		MaySkipAssignment: req.Version >= 9,
	}
	for _, p := range req.Protocols {
		// The group keeps the metadata, and a slice of the request would keep all of the request alive.
		join.Protocols = append(join.Protocols, group.Protocol{Name: p.Name, Metadata: bytes.Clone(p.Metadata)})
	}
	call.Parked(h.Groups.Join(join, func(joined group.Joined) {
		resp.ErrorCode, resp.MemberID = errcode.Of(joined.Err), joined.MemberID
		if joined.Err == nil {
			resp.Generation, resp.LeaderID, resp.SkipAssignment = joined.Generation, joined.Leader, joined.SkipAssignment
			resp.ProtocolType, resp.Protocol = &joined.ProtocolType, &joined.Protocol
		}
		for _, m := range joined.Members {
			resp.Members = append(resp.Members, kmsg.JoinGroupResponseMember{
				MemberID: m.ID, InstanceID: m.InstanceID, ProtocolMetadata: m.Metadata,
			})
		}
		done()
	}))
	return nil
}

// clientHost has the slash with which Java prints an address, since tools strip it.
func clientHost(addr net.Addr) string {
	host, _, err := net.SplitHostPort(addr.String())
	if err != nil {
		host = addr.String()
	}
	return "/" + host
}
