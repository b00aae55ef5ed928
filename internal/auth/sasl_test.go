package auth_test

import (
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// A tokenSender sends one token, and returns the answer.
type tokenSender func(token string) (string, error)

// handshake chooses a mechanism. After version 0, the tokens are bare.
func handshake(t *testing.T, c *nodetest.Client, version int16, mechanism string) tokenSender {
	t.Helper()
	must(t, kerr.ErrorForCode(
		c.Do(&kmsg.SASLHandshakeRequest{Version: version, Mechanism: mechanism}).(*kmsg.SASLHandshakeResponse).ErrorCode))
	return func(token string) (string, error) {
		if version > 0 {
			resp := c.Do(&kmsg.SASLAuthenticateRequest{Version: 1, SASLAuthBytes: []byte(token)}).(*kmsg.SASLAuthenticateResponse)
			return string(resp.SASLAuthBytes), kerr.ErrorForCode(resp.ErrorCode)
		}
		_, _ = c.Conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(token))), token...))
		var size uint32
		if err := binary.Read(c.Conn, binary.BigEndian, &size); err != nil {
			return "", err
		}
		reply := make([]byte, size)
		_, err := io.ReadFull(c.Conn, reply)
		return string(reply), err
	}
}

func isServed(c *nodetest.Client) bool {
	err := c.TrySend(&kmsg.MetadataRequest{})
	if err == nil {
		_, err = c.TryReceive()
	}
	return err == nil
}

var serverFirst = regexp.MustCompile(`^r=([^,]+),s=([^,]+),i=4096$`)

// scram256 is a client written from RFC 5802. nonce makes the nonce of its last message.
func scram256(t *testing.T, send tokenSender, header, user, password string, nonce func(whole string) string) error {
	t.Helper()
	sign := func(key []byte, text string) []byte {
		h := hmac.New(sha256.New, key)
		h.Write([]byte(text))
		return h.Sum(nil)
	}
	bare := "n=" + user + ",r=own"
	challenge, err := send(header + bare)
	must(t, err)
	fields := serverFirst.FindStringSubmatch(challenge)
	salt, _ := base64.StdEncoding.DecodeString(fields[2])
	salted, _ := pbkdf2.Key(sha256.New, password, salt, 4096, sha256.Size)
	unproved := "c=" + base64.StdEncoding.EncodeToString([]byte(header)) + ",r=" + nonce(fields[1])
	signed, proof := bare+","+challenge+","+unproved, sign(salted, "Client Key")
	stored := sha256.Sum256(proof)
	subtle.XORBytes(proof, proof, sign(stored[:], signed))
	verifier, err := send(unproved + ",p=" + base64.StdEncoding.EncodeToString(proof))
	if want := "v=" + base64.StdEncoding.EncodeToString(sign(sign(salted, "Server Key"), signed)); err == nil && verifier != want {
		t.Errorf("the server's proof is %q, not %q", verifier, want)
	}
	return err
}

func TestPlainTakesOnlyAUsersOwnPasswordInEitherFraming(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, withSASL...)
		for version, refusal := range []error{io.EOF, kerr.SaslAuthenticationFailed} {
			for token, right := range map[string]bool{
				"\x00admin\x00admin-secret": true, "admin\x00admin\x00admin-secret": true,
				"admin\x00node\x00node-secret": false, "\x00admin\x00admin-secret\x00": false,
				"\x00admin\x00": false, "\x00nobody\x00": false, "\x00\x00": false, "": false,
			} {
				c := n.Connect()
				reply, err := handshake(t, c, int16(version), "PLAIN")(token)
				if reply != "" || right && err != nil || !right && !errors.Is(err, refusal) || isServed(c) != right {
					t.Errorf("%q after v%d gave %q and %v", token, version, reply, err)
				}
			}
		}
	})
}

func TestSCRAMTakesOnlyAFreshProofOfAUsersOwnPassword(t *testing.T) {
	whole := func(nonce string) string { return nonce }
	repeated := func(nonce string) string { return "own" + nonce } // as old librdkafka sends it
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, withSASL...)
		for i, c := range []struct {
			header, user, password string
			nonce                  func(string) string
			right                  bool
		}{
			{"n,,", "admin", "admin-secret", whole, true}, {"y,a=admin,", "admin", "admin-secret", whole, true},
			{"n,,", "admin", "admin-secret", repeated, true},
			{"n,,", "admin", "wrong", whole, false}, {"n,,", "admin", "wrong", repeated, false},
			{"n,,", "nobody", "", whole, false}, {"n,,", "", "", repeated, false},
			{"n,a=admin,", "node", "node-secret", whole, false}, {"n,a=admin,", "node", "node-secret", repeated, false},
			{"n,,", "admin", "admin-secret", func(string) string { return "own" }, false},
		} {
			for version := range int16(2) {
				client := n.Connect()
				err := scram256(t, handshake(t, client, version, "SCRAM-SHA-256"), c.header, c.user, c.password, c.nonce)
				if (err == nil) != c.right || isServed(client) != c.right {
					t.Errorf("case %d after v%d gave %v", i, version, err)
				}
			}
		}
		for _, token := range []string{"", "hunter2", "n,,hunter2,r=x", "p=tls-unique,,n=admin,r=x"} {
			if _, err := handshake(t, n.Connect(), 1, "SCRAM-SHA-256")(token); err == nil {
				t.Errorf("%q was answered", token)
			}
		}
		halfway := n.Connect()
		_, _ = handshake(t, halfway, 1, "SCRAM-SHA-256")("n,,n=admin,r=x")
		if isServed(halfway) || strings.Contains(n.Log(), "hunter2") {
			t.Errorf("half a login was enough, or the log has a token: %s", n.Log())
		}
	})
}

func TestAnUnknownUsersSaltIsAsSteadyAsAKnownOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 2, withSASL...)
		salts := func(id int32) (all []string) {
			for _, user := range []string{"admin", "nobody", "another"} {
				challenge, err := handshake(t, c.Client(id), 1, "SCRAM-SHA-512")("n,,n=" + user + ",r=x")
				must(t, err)
				all = append(all, serverFirst.FindStringSubmatch(challenge)[2])
			}
			return all
		}
		first := salts(1)
		c.Restart(2)
		if second := salts(2); !slices.Equal(first, second) || first[1] == first[2] {
			t.Errorf("got %q and then %q", first, second)
		}
	})
}

func TestAMechanismThatIsOffIsRefusedWithThoseThatAreOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, "listeners=SASL_PLAINTEXT://:9092", jaas)
		resp := n.Do(&kmsg.SASLHandshakeRequest{Version: 1, Mechanism: "PLAIN"}).(*kmsg.SASLHandshakeResponse)
		if resp.ErrorCode != kerr.UnsupportedSaslMechanism.Code ||
			!slices.Equal(resp.SupportedMechanisms, mechanisms[1:]) || isServed(n.Client) {
			t.Errorf("got %+v", resp)
		}
	})
}
