package auth

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"math/big"

	"github.com/xdg-go/scram"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// users are the accounts that may log in to one listener: those in its settings, and
// for SCRAM also those stored in the metadata.
type users struct {
	cluster *meta.Cluster
	logins  map[string]settings.Login
	// derived is filled in advance, since a slow answer would reveal that a user is in the settings.
	derived map[account]meta.Credential
}

type account struct{ mechanism, user string }

func newUsers(cluster *meta.Cluster, logins map[string]settings.Login) *users {
	u := &users{cluster: cluster, logins: logins, derived: map[account]meta.Credential{}}
	for mechanism := range hashes {
		for user, password := range logins[mechanism].Passwords {
			a := account{mechanism, user}
			u.derived[a] = derive(mechanism, password, u.salt(a), minIterations)
		}
	}
	return u
}

// salt derives a salt for an account that has no stored one. It looks like a stored salt: it is
// the same on every node and after a restart, and has one of the two forms that clients generate.
// A client that has not logged in cannot compute it, since it does not know the cluster id.
func (u *users) salt(a account) []byte {
	sum := mac(scram.SHA256, []byte(u.cluster.ID()), a.mechanism+" "+a.user)
	if sum[31]&1 == 0 {
		return sum[:24]
	}
	const javaBits = 130
	number := new(big.Int).SetBytes(sum)
	return number.Rsh(number, uint(8*len(sum)-javaBits)).Append(nil, 36)
}

// credential returns a decoy that no password matches if there is no such account.
func (u *users) credential(a account) (c meta.Credential, known bool) {
	decoy := meta.Credential{Iterations: minIterations, Salt: u.salt(a)}
	stored, isStored := u.cluster.Credentials(a.user)[a.mechanism]
	if derived, ok := u.derived[a]; ok {
		return derived, true
	} else if isStored {
		return stored, true
	}
	return decoy, false
}

// listed reports whether the settings give user this password for mechanism.
func (u *users) listed(a account, password string) bool {
	want, known := u.logins[a.mechanism].Passwords[a.user]
	wantSum, sum := sha256.Sum256([]byte(want)), sha256.Sum256([]byte(password))
	return subtle.ConstantTimeCompare(wantSum[:], sum[:]) == 1 && known
}

// accepts reports whether a login with this password would succeed. For SCRAM
// that takes milliseconds.
func (u *users) accepts(a account, password string) bool {
	if a.mechanism == settings.Plain {
		return u.listed(a, password)
	}
	c, known := u.credential(a)
	return hmac.Equal(derive(a.mechanism, password, c.Salt, c.Iterations).StoredKey, c.StoredKey) && known && len(c.StoredKey) > 0
}
