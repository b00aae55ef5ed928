package api

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/wire"
)

// credentialsTimeout stands in for the one that the request lacks.
const credentialsTimeout = 10 * time.Second

// scramMechanisms are by their numbers in the protocol.
var scramMechanisms = map[int8]string{1: settings.Scram256, 2: settings.Scram512}

func (h *Handler) alterUserScramCredentials(call *wire.Request, req *kmsg.AlterUserSCRAMCredentialsRequest, resp *kmsg.AlterUserSCRAMCredentialsResponse) error {
	ctx, cancel := context.WithTimeout(call.Context(), credentialsTimeout)
	defer cancel()
	for _, outcome := range auth.Alter(ctx, h.Cluster, &h.Settings.Broker().Security, decodeAlterations(req)) {
		addCredentialResult(resp, outcome.User, outcome.Err)
	}
	return nil
}

func decodeAlterations(req *kmsg.AlterUserSCRAMCredentialsRequest) []auth.Alteration {
	alterations := make([]auth.Alteration, 0, len(req.Deletions)+len(req.Upsertions))
	for _, d := range req.Deletions {
		alterations = append(alterations, auth.Alteration{User: d.Name, Mechanism: scramMechanisms[d.Mechanism], Delete: true})
	}
	for _, u := range req.Upsertions {
		alterations = append(alterations, auth.Alteration{
			User: u.Name, Mechanism: scramMechanisms[u.Mechanism], Iterations: int(u.Iterations), Salt: u.Salt, SaltedPassword: u.SaltedPassword,
		})
	}
	return alterations
}

func addCredentialResult(resp *kmsg.AlterUserSCRAMCredentialsResponse, user string, err error) {
	result := kmsg.AlterUserSCRAMCredentialsResponseResult{User: user}
	result.ErrorCode, result.ErrorMessage = verdict(len(resp.Results), err)
	resp.Results = append(resp.Results, result)
}
