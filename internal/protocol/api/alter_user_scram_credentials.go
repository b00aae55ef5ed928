package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/settings"
)

// scramMechanisms are by their numbers in the protocol.
var scramMechanisms = map[int8]string{1: settings.Scram256, 2: settings.Scram512}

func (h *Handler) alterUserScramCredentials(
	call *wire.Request, req *kmsg.AlterUserSCRAMCredentialsRequest, resp *kmsg.AlterUserSCRAMCredentialsResponse,
) error {
	for _, outcome := range h.Controller.AlterCredentials(call.Context(), decodeCredentialChanges(req)) {
		addCredentialResult(resp, outcome.Name, outcome.Err)
	}
	return nil
}

func decodeCredentialChanges(req *kmsg.AlterUserSCRAMCredentialsRequest) []controller.CredentialChange {
	changes := make([]controller.CredentialChange, 0, len(req.Deletions)+len(req.Upsertions))
	for _, d := range req.Deletions {
		changes = append(changes, controller.CredentialChange{User: d.Name, Mechanism: scramMechanisms[d.Mechanism], Delete: true})
	}
	for _, u := range req.Upsertions {
		changes = append(changes, controller.CredentialChange{
			User: u.Name, Mechanism: scramMechanisms[u.Mechanism],
			Iterations: int(u.Iterations), Salt: u.Salt, SaltedPassword: u.SaltedPassword,
		})
	}
	return changes
}

func addCredentialResult(resp *kmsg.AlterUserSCRAMCredentialsResponse, user string, err error) {
	result := kmsg.AlterUserSCRAMCredentialsResponseResult{User: user}
	result.ErrorCode, result.ErrorMessage = itemError(len(resp.Results), err)
	resp.Results = append(resp.Results, result)
}

// amendCredentialsRefusal answers once for each user, whether in the deletions or the upsertions.
func amendCredentialsRefusal(r *refusal, resp *kmsg.AlterUserSCRAMCredentialsResponse) {
	var users []string
	for _, change := range decodeCredentialChanges(r.req.(*kmsg.AlterUserSCRAMCredentialsRequest)) {
		users = append(users, change.User)
	}
	for _, user := range distinct(users) {
		addCredentialResult(resp, user, r.err)
	}
}
