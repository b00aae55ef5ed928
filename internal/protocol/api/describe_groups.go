package api

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

const groupOperations int32 = 1<<kmsg.ACLOperationRead | 1<<kmsg.ACLOperationDescribe | 1<<kmsg.ACLOperationDelete |
	1<<kmsg.ACLOperationDescribeConfigs | 1<<kmsg.ACLOperationAlterConfigs

func (h *Handler) describeGroups(
	call *wire.Request, req *kmsg.DescribeGroupsRequest, resp *kmsg.DescribeGroupsResponse, done func(),
) error {
	ids, limit := distinct(req.Groups), replyLimit{call: call}
	resp.Groups = make([]kmsg.DescribeGroupsResponseGroup, len(ids))
	fanOut(len(ids), func(i int, ended func()) {
		described := func(d group.Description, err error) {
			if req.Version < 6 && errors.Is(err, kerr.GroupIDNotFound) {
				err = nil // its state says so
			}
			answer := &resp.Groups[i]
			encodeGroup(answer, ids[i], d)
			answer.ErrorCode, answer.ErrorMessage = itemError(i, err)
			if req.IncludeAuthorizedOperations && err == nil {
				answer.AuthorizedOperations = groupOperations
			}
			ended()
		}
		if err := limit.admit(func() coordinator.Size { return h.Groups.DescribeSize(ids[i]) }); err != nil {
			described(group.Description{}, err)
			return
		}
		h.Groups.Describe(ids[i], described)
	}, done)
	return nil
}

func encodeGroup(answer *kmsg.DescribeGroupsResponseGroup, id string, d group.Description) {
	answer.Default()
	answer.Group, answer.State, answer.ProtocolType, answer.Protocol = id, string(d.State), d.ProtocolType, d.Protocol
	for _, m := range d.Members {
		answer.Members = append(answer.Members, kmsg.DescribeGroupsResponseGroupMember{
			MemberID: m.ID, InstanceID: m.InstanceID, ClientID: m.ClientID, ClientHost: m.ClientHost,
			ProtocolMetadata: m.Metadata, MemberAssignment: m.Assignment,
		})
	}
}
