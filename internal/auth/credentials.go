package auth

import (
	"context"
	"maps"
	"slices"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

const (
	// MaxUsers is how many may have stored credentials.
	MaxUsers     = 50_000
	maxSaltBytes = 256
)

// An Alteration sets or deletes one user's credential for one mechanism.
type Alteration struct {
	User, Mechanism      string
	Delete               bool
	Iterations           int
	Salt, SaltedPassword []byte
}

// An Outcome says what became of one user's Alteration.
type Outcome struct {
	User string
	Err  error
}

var errAlteredTwice = errcode.Errorf(kerr.DuplicateResource, "a user's credentials cannot be altered twice in one request")

// Alter makes the alterations that are valid, and returns one Outcome for each
// user. As in Kafka, a user may be named only once, even for different mechanisms.
func Alter(ctx context.Context, cluster *meta.Cluster, cfg *settings.Security, alterations []Alteration) []Outcome {
	var outcomes []Outcome
	var wanted []Alteration // one for each outcome
	places := map[string]int{}
	for _, a := range alterations {
		if place, named := places[a.User]; !named {
			places[a.User] = len(outcomes)
			outcomes, wanted = append(outcomes, Outcome{a.User, a.check(cluster, cfg)}), append(wanted, a)
		} else if outcomes[place].Err == nil {
			outcomes[place].Err = errAlteredTwice
		}
	}
	const usersPerCommit = meta.MaxTxnKeys / 2
	for start := 0; start < len(wanted); start += usersPerCommit {
		end := min(start+usersPerCommit, len(wanted))
		commit(ctx, cluster, wanted[start:end], outcomes[start:end])
	}
	return outcomes
}

func commit(ctx context.Context, cluster *meta.Cluster, wanted []Alteration, outcomes []Outcome) {
	if !slices.ContainsFunc(outcomes, func(o Outcome) bool { return o.Err == nil }) {
		return
	}
	overLimit := make([]bool, len(wanted))
	err := cluster.Update(ctx, func(edit *meta.Edit) error {
		room := MaxUsers - cluster.UserCount()
		for i, a := range wanted {
			old := cluster.Credentials(a.User)
			if overLimit[i] = old == nil && room <= 0 && !a.Delete; overLimit[i] || outcomes[i].Err != nil {
				continue
			}
			changed := meta.Credentials{}
			maps.Copy(changed, old)
			if delete(changed, a.Mechanism); !a.Delete {
				changed[a.Mechanism] = credentialOf(a.Mechanism, a.SaltedPassword, a.Salt, a.Iterations)
			}
			if edit.SetCredentials(a.User, changed); old == nil {
				room--
			}
		}
		return nil
	})
	code := kerr.KafkaStorageError
	if cluster.Shared() || ctx.Err() != nil {
		code = kerr.RequestTimedOut
	}
	for i := range outcomes {
		switch o := &outcomes[i]; {
		case o.Err != nil:
		case err != nil:
			o.Err = errcode.Errorf(code, "storing the credential: %w", err)
		case overLimit[i]:
			o.Err = errcode.Errorf(kerr.PolicyViolation, "there are %d users, which is the limit", MaxUsers)
		}
	}
}

func (a *Alteration) check(cluster *meta.Cluster, cfg *settings.Security) error {
	unacceptable := func(format string, args ...any) error {
		return errcode.Errorf(kerr.UnacceptableCredential, format, args...)
	}
	_, stored := cluster.Credentials(a.User)[a.Mechanism]
	switch hash := hashes[a.Mechanism]; {
	case a.User == "":
		return unacceptable("the user's name is empty")
	case hash == nil:
		return errcode.Errorf(kerr.UnsupportedSaslMechanism, "the mechanism is neither %s nor %s", settings.Scram256, settings.Scram512)
	case a.Delete && !stored:
		return errcode.Errorf(kerr.ResourceNotFound, "the user has no stored credential for %s", a.Mechanism)
	case a.Delete:
		return nil
	case a.Iterations < minIterations || a.Iterations > maxIterations:
		return unacceptable("the iterations must be %d to %d, not %d", minIterations, maxIterations, a.Iterations)
	case len(a.User) > settings.MaxUserBytes || !utf8.ValidString(a.User):
		return unacceptable("the user's name must be UTF-8, and at most %d bytes long", settings.MaxUserBytes)
	case len(a.Salt) == 0 || len(a.Salt) > maxSaltBytes || len(a.SaltedPassword) != hash().Size():
		return unacceptable("the salt must have 1 to %d bytes, and the salted password %d", maxSaltBytes, hash().Size())
	case slices.ContainsFunc(cfg.Listeners, func(l settings.Listener) bool { return l.Logins[a.Mechanism].Passwords[a.User] != "" }):
		return unacceptable("this user's password is set in sasl.jaas.config, and can be changed only there")
	}
	return nil
}
