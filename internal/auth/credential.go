package auth

import (
	"crypto/hmac"
	"crypto/pbkdf2"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/xdg-go/scram"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
)

const (
	// The bounds on iterations are Kafka's.
	minIterations = 4096
	maxIterations = 16384
	maxSaltBytes  = 256
)

var hashes = map[string]scram.HashGeneratorFcn{settings.Scram256: scram.SHA256, settings.Scram512: scram.SHA512}

// NewCredential returns what to store of a password that a client has salted for
// one of the SCRAM mechanisms.
func NewCredential(user, mechanism string, salted, salt []byte, iterations int) (meta.Credential, error) {
	unacceptable := func(format string, args ...any) (meta.Credential, error) {
		return meta.Credential{}, errcode.Errorf(kerr.UnacceptableCredential, format, args...)
	}
	switch {
	case iterations < minIterations || iterations > maxIterations:
		return unacceptable("the iterations must be %d to %d, not %d", minIterations, maxIterations, iterations)
	case len(user) > settings.MaxUserBytes || !utf8.ValidString(user):
		return unacceptable("the user's name must be UTF-8, and at most %d bytes long", settings.MaxUserBytes)
	case len(salt) == 0 || len(salt) > maxSaltBytes || len(salted) == 0: // Kafka takes a salted password of any other length
		return unacceptable("the salt must have 1 to %d bytes, and the salted password cannot be empty", maxSaltBytes)
	}
	return credentialOf(mechanism, salted, salt, iterations), nil
}

func mac(hash scram.HashGeneratorFcn, key []byte, text string) []byte {
	h := hmac.New(hash, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func digest(hash scram.HashGeneratorFcn, data []byte) []byte {
	h := hash()
	h.Write(data)
	return h.Sum(nil)
}

// credentialOf returns what RFC 5802 has a server keep of a salted password.
func credentialOf(mechanism string, salted, salt []byte, iterations int) meta.Credential {
	hash := hashes[mechanism]
	return meta.Credential{
		Iterations: iterations, Salt: salt,
		StoredKey: digest(hash, mac(hash, salted, "Client Key")), ServerKey: mac(hash, salted, "Server Key"),
	}
}

// derive takes the password as it is, as Kafka does, without SASLprep. If the
// system's policy forbids the derivation, the credential matches nothing.
func derive(mechanism, password string, salt []byte, iterations int) meta.Credential {
	hash := hashes[mechanism]
	salted, err := pbkdf2.Key(hash, password, salt, iterations, hash().Size())
	if err != nil {
		return meta.Credential{Iterations: iterations, Salt: salt}
	}
	return credentialOf(mechanism, salted, salt, iterations)
}
