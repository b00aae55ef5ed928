package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

var (
	errDescribedTwice = errcode.Errorf(kerr.DuplicateResource, "the request names this user more than once")
	errNoCredential   = errcode.Errorf(kerr.ResourceNotFound, "this user has no stored credential")
)

// An empty list of users asks for all, as a null one does.
func (h *Handler) describeUserScramCredentials(
	call *wire.Request, req *kmsg.DescribeUserSCRAMCredentialsRequest, resp *kmsg.DescribeUserSCRAMCredentialsResponse,
) error {
	_ = h.Controller.QuickRefresh(call.Context()) // without a quorum, this node's metadata is used as it is
	var users []string
	mentions := map[string]int{}
	for _, user := range req.Users {
		mentions[user.Name]++
		if mentions[user.Name] == 1 {
			users = append(users, user.Name)
		}
	}
	if len(users) == 0 {
		const answerBytesPerUser = 512 // built and encoded
		if err := call.ReserveReply(answerBytesPerUser * h.Cluster.UserCount()); err != nil {
			return err
		}
		users = h.Cluster.Users()
	}
	resp.Results = make([]kmsg.DescribeUserSCRAMCredentialsResponseResult, len(users))
	for i, user := range users {
		result := &resp.Results[i]
		result.User = user
		switch credentials := h.Cluster.Credentials(user); {
		case mentions[user] > 1:
			result.ErrorCode, result.ErrorMessage = itemError(i, errDescribedTwice)
		case len(credentials) == 0:
			result.ErrorCode, result.ErrorMessage = itemError(i, errNoCredential)
		default:
			for number := int8(1); int(number) <= len(scramMechanisms); number++ {
				if credential, ok := credentials[scramMechanisms[number]]; ok {
					result.CredentialInfos = append(result.CredentialInfos,
						kmsg.DescribeUserSCRAMCredentialsResponseResultCredentialInfo{
							Mechanism: number, Iterations: int32(credential.Iterations),
						})
				}
			}
		}
	}
	return nil
}
