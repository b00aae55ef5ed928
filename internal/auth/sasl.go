package auth

import (
	"crypto/hmac"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/xdg-go/scram"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// An Exchange is the server's side of one SASL login. It answers each token
// until it returns a user or an error. The error is for the log alone, and
// quotes nothing but the user's name.
type Exchange = func(token []byte) (reply []byte, user string, err error)

// Begin returns nil for a mechanism that the listener does not offer.
func (l *Listener) Begin(mechanism string) Exchange {
	u := l.users.Load()
	switch {
	case u == nil || !slices.Contains(l.Mechanisms, mechanism):
		return nil
	case mechanism == settings.Plain:
		return u.plain
	}
	e := &scramExchange{mechanism: mechanism}
	server, _ := hashes[mechanism].NewServer(func(user string) (scram.StoredCredentials, error) { // it never fails
		e.credential, e.known = u.credential(account{mechanism, user})
		if !e.known {
			e.credential.StoredKey = make([]byte, hashes[mechanism]().Size()) // so that an unknown user takes as long to refuse
		}
		c := e.credential
		return scram.StoredCredentials{
			KeyFactors: scram.KeyFactors{Salt: string(c.Salt), Iters: c.Iterations}, StoredKey: c.StoredKey, ServerKey: c.ServerKey,
		}, nil
	})
	e.conversation = server.NewConversation()
	return e.step
}

func errWrongPassword(mechanism, user string) error {
	return fmt.Errorf("%s: the user %.100q is unknown, or the password is wrong", mechanism, user)
}

func errMalformed(mechanism string) error { return errors.New(mechanism + ": the token is malformed") }

func errOtherUser(mechanism, user string) error {
	return fmt.Errorf("%s: the user %.100q asked to act as another", mechanism, user)
}

// plain checks the one message of a PLAIN login (RFC 4616).
func (u *users) plain(token []byte) ([]byte, string, error) {
	parts := strings.SplitN(string(token), "\x00", 4)
	if len(parts) != 3 {
		return nil, "", errMalformed(settings.Plain)
	}
	actAs, user, password := parts[0], parts[1], parts[2]
	switch {
	case !u.listed(account{settings.Plain, user}, password):
		return nil, "", errWrongPassword(settings.Plain, user)
	case actAs != "" && actAs != user:
		return nil, "", errOtherUser(settings.Plain, user)
	default:
		return nil, user, nil
	}
}

type scramExchange struct {
	mechanism    string
	conversation *scram.ServerConversation
	credential   meta.Credential
	known        bool

	clientFirst, serverFirst string
}

func (e *scramExchange) step(token []byte) ([]byte, string, error) {
	c := e.conversation
	reply, err := c.Step(string(token))
	user := c.Username()
	if e.serverFirst == "" {
		if err != nil {
			return nil, "", errMalformed(e.mechanism) // the library's error quotes the token
		}
		e.clientFirst, e.serverFirst = string(token), reply
		return []byte(reply), "", nil
	}
	proved := err == nil && c.Valid()
	if !proved {
		reply, proved = e.finishWithRepeatedNonce(string(token))
	}
	switch {
	case !proved || !e.known:
		return nil, "", errWrongPassword(e.mechanism, user)
	case c.AuthzID() != "" && c.AuthzID() != user:
		return nil, "", errOtherUser(e.mechanism, user)
	}
	return []byte(reply), user, nil
}

// finishWithRepeatedNonce checks the last message of librdkafka before 2.6.1,
// which puts its own nonce in front of the whole one. Kafka accepts that, and
// the library does not.
func (e *scramExchange) finishWithRepeatedNonce(final string) (reply string, proved bool) {
	first := strings.SplitN(e.clientFirst, ",", 3) // the library has checked its form
	header, bare := first[0]+","+first[1]+",", first[2]
	ownNonce := strings.Split(bare, ",")[1]
	wholeNonce, _, _ := strings.Cut(strings.TrimPrefix(e.serverFirst, "r="), ",")
	unproved := "c=" + base64.StdEncoding.EncodeToString([]byte(header)) + "," + ownNonce + wholeNonce

	encoded, ok := strings.CutPrefix(final, unproved+",p=")
	clientKey, err := base64.StdEncoding.DecodeString(encoded)
	hash, signed := hashes[e.mechanism], bare+","+e.serverFirst+","+unproved
	if !ok || err != nil || len(clientKey) != hash().Size() {
		return "", false
	}
	subtle.XORBytes(clientKey, clientKey, mac(hash, e.credential.StoredKey, signed))
	if !hmac.Equal(digest(hash, clientKey), e.credential.StoredKey) {
		return "", false
	}
	return "v=" + base64.StdEncoding.EncodeToString(mac(hash, e.credential.ServerKey, signed)), true
}
