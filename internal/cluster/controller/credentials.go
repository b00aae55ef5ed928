package controller

import (
	"context"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
)

// maxUsers is the most users that may have stored credentials.
const maxUsers = 50_000

// A CredentialChange sets or deletes one user's credential for one mechanism.
type CredentialChange struct {
	User, Mechanism      string // the mechanism is empty if it is unknown
	Delete               bool
	Iterations           int
	Salt, SaltedPassword []byte
}

// AlterCredentials makes the changes that are valid, and returns one Outcome for
// each user. As in Kafka, a user may be named only once, even for different mechanisms.
func (c *Controller) AlterCredentials(ctx context.Context, changes []CredentialChange) []Outcome {
	changes, repeated := unique(changes, func(change CredentialChange) string { return change.User })
	results := c.commit(ctx, request{items: len(changes)}, func(r *round) error {
		users := c.cluster.UserCount()
		return r.each(func(i int) error {
			user := changes[i].User
			changed, err := c.changeCredentials(changes[i])
			switch {
			case err != nil:
				return err
			case repeated[user]:
				return errcode.Errorf(kerr.DuplicateResource, "a user's credentials cannot be altered twice in one request")
			case c.cluster.Credentials(user) == nil:
				users++
				if users > maxUsers {
					return errcode.Errorf(kerr.PolicyViolation, "there are %d users, which is the limit", maxUsers)
				}
			}
			r.edit.SetCredentials(user, changed)
			return nil
		})
	})
	outcomes := make([]Outcome, len(changes))
	for i, err := range results {
		outcomes[i] = Outcome{Name: changes[i].User, Err: err}
	}
	return outcomes
}

// changeCredentials returns what the user would have after the change.
func (c *Controller) changeCredentials(change CredentialChange) (_ meta.Credentials, err error) {
	changed := meta.Credentials{}
	maps.Copy(changed, c.cluster.Credentials(change.User))
	inSettings := func(l settings.Listener) bool { return l.Logins[change.Mechanism].Passwords[change.User] != "" }
	_, stored := changed[change.Mechanism]
	switch {
	case change.User == "":
		err = errcode.Errorf(kerr.UnacceptableCredential, "the user's name is empty")
	case change.Mechanism == "":
		err = errcode.Errorf(kerr.UnsupportedSaslMechanism, "the mechanism is neither %s nor %s", settings.Scram256, settings.Scram512)
	case change.Delete && stored:
		delete(changed, change.Mechanism)
	case slices.ContainsFunc(c.settings.Broker().Security.Listeners, inSettings):
		err = errcode.Errorf(kerr.UnacceptableCredential, "this user is set in sasl.jaas.config, and can be changed only there")
	case change.Delete:
		err = errcode.Errorf(kerr.ResourceNotFound, "the user has no stored credential for %s", change.Mechanism)
	default:
		changed[change.Mechanism], err = auth.NewCredential(change.User,
			change.Mechanism, change.SaltedPassword, change.Salt, change.Iterations)
	}
	return changed, err
}
