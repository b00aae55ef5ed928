package api

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/group"
	"github.com/pawlmq/pawl/internal/wire"
)

const groupOperations int32 = 1<<kmsg.ACLOperationRead | 1<<kmsg.ACLOperationDescribe | 1<<kmsg.ACLOperationDelete |
	1<<kmsg.ACLOperationDescribeConfigs | 1<<kmsg.ACLOperationAlterConfigs

func (h *Handler) describeGroups(call *wire.Request, req *kmsg.DescribeGroupsRequest, resp *kmsg.DescribeGroupsResponse) error {
	// Repeating a group must not multiply the answer.
	seen, limit := map[string]bool{}, replyLimit{call: call}
	for i, id := range req.Groups {
		if seen[id] {
			continue
		}
		seen[id] = true
		var d group.Description
		err := limit.admit(func() coordinator.Size { return h.Groups.DescribeSize(id) })
		if err == nil {
			d, err = h.Groups.Describe(id)
		}
		if req.Version < 6 && errors.Is(err, kerr.GroupIDNotFound) {
			err = nil // its state says so
		}
		answer := kmsg.NewDescribeGroupsResponseGroup()
		answer.ErrorCode, answer.ErrorMessage = verdict(i, err)
		answer.Group, answer.State, answer.ProtocolType, answer.Protocol = id, string(d.State), d.ProtocolType, d.Protocol
		if req.IncludeAuthorizedOperations && err == nil {
			answer.AuthorizedOperations = groupOperations
		}
		for _, m := range d.Members {
			answer.Members = append(answer.Members, kmsg.DescribeGroupsResponseGroupMember{
				MemberID: m.ID, InstanceID: m.InstanceID, ClientID: m.ClientID, ClientHost: m.ClientHost,
				ProtocolMetadata: m.Metadata, MemberAssignment: m.Assignment,
			})
		}
		resp.Groups = append(resp.Groups, answer)
	}
	return nil
}
