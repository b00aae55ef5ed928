package wire

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

// loginHandler adds a login to the tests' protocol.
type loginHandler struct{ *fixture }

const (
	begin  = keyCount + iota // its body is the mechanism
	token                    // its body is the user, unless that is "wrong"
	whoAmI                   // may come before the login, and reserves a megabyte
)

func (h loginHandler) Admit(key, version int16) (Rules, error) {
	if key < begin {
		return h.fixture.Admit(key, version)
	}
	return Rules{Name: "Login", MaxBytes: 1 << 20, BeforeLogin: true}, nil
}

func (h loginHandler) Serve(r *Request) (err error) {
	switch r.Key {
	case begin:
		_, err = r.BeginLogin(string(r.Body), string(r.Body) == "bare")
	case token:
		_, err = r.ContinueLogin(r.Body)
	case whoAmI:
		if err := r.Reserve(1 << 20); err != nil || !r.conn.reader.login.admitted && h.usedBytes() > 0 {
			return errors.New("a client reserved memory before its login")
		}
	default:
		return h.fixture.Serve(r)
	}
	if err != nil {
		r.Answer(text("refused"))
	} else {
		r.Answer(text(r.User))
	}
	return nil
}

var guarded = &Listener{Mechanisms: []string{"framed", "bare"}, FailureDelay: time.Second, Begin: func(mechanism string) Exchange {
	if mechanism == "other" {
		return nil
	}
	return func(token []byte) ([]byte, string, error) {
		if string(token) == "wrong" {
			return nil, "", errors.New("it is wrong")
		}
		return nil, string(token), nil
	}
}}

func withLogins(t *testing.T, test func(*testing.T, *fixture), change ...func(*Config)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, start(t, append(change, func(cfg *Config) { cfg.Handler = loginHandler{cfg.Handler.(*fixture)} })...))
	})
}

func (c *client) logIn(user string) *client {
	c.send(begin, "framed")
	c.expect(anonymous)
	c.send(token, user)
	c.expect(anonymous)
	return c
}

func TestOnlyLoginRequestsAreServedBeforeALogin(t *testing.T) {
	for cause, act := range map[string]func(*client){
		"before logging in: set the client's": func(c *client) { c.send(echo, "") },
		"over the limit of 8192 before":       func(c *client) { c.send(whoAmI, strings.Repeat("x", maxLoginFrameBytes)) },
		"token of 8193 bytes": func(c *client) {
			c.send(begin, "bare")
			c.expect(anonymous)
			c.write(binary.BigEndian.AppendUint32(nil, maxLoginFrameBytes+1))
		},
		"16 requests without": func(c *client) {
			for range maxLoginRequests {
				c.send(whoAmI, "")
				c.expect(anonymous)
			}
			c.send(whoAmI, "")
		},
		"out of order": func(c *client) { c.send(token, "ann"); c.send(echo, ""); c.expect("refused") },
		"not enabled":  func(c *client) { c.send(begin, "other"); c.send(begin, "framed"); c.expect("refused") },
		"it is wrong": func(c *client) {
			c.send(begin, "framed")
			c.send(token, "wrong")
			c.send(token, "ann")
			began := time.Now()
			c.expect(anonymous)
			c.expect("refused")
			if time.Since(began) < guarded.FailureDelay {
				t.Errorf("the refusal came after %v", time.Since(began))
			}
		},
	} {
		withLogins(t, func(t *testing.T, f *fixture) {
			c := f.enter(guarded)
			act(c)
			c.expectClosed()
			if !strings.Contains(f.logged(), cause) || f.servedCount() > 0 {
				t.Errorf("%d requests were served, and the log lacks %q: %s", f.servedCount(), cause, f.logged())
			}
		})
	}
}

func TestALoginLiftsTheLimitsAndCannotBeRepeated(t *testing.T) {
	withLogins(t, func(_ *testing.T, f *fixture) {
		c := f.enter(guarded).logIn("ann")
		time.Sleep(2 * loginTimeout)
		c.send(sized, strings.Repeat("x", 1<<20))
		c.expect("1048576")
		c.send(begin, "framed")
		c.expect("refused")
		c.send(token, "bob")
		c.expect("refused")
		c.send(whoAmI, "")
		c.expect("ann")
	})
}

func TestASlowLoginIsClosedOnTime(t *testing.T) {
	ca := authtest.NewAuthority(t)
	for _, l := range []*Listener{guarded, encrypted(ca)} {
		withLogins(t, func(t *testing.T, f *fixture) {
			c, began := f.enter(l), time.Now()
			for _, b := range []byte{0, 0, 0} {
				c.write([]byte{b})
				time.Sleep(loginTimeout / 4)
			}
			c.expectClosed()
			if time.Since(began).Round(time.Second) != loginTimeout {
				t.Errorf("it was closed after %v", time.Since(began))
			}
		})
	}
}

func TestAnUnauthenticatedClientIsEvictedHoweverMuchItSends(t *testing.T) {
	withLogins(t, func(t *testing.T, f *fixture) {
		quiet, unauthenticated := f.enter(guarded).logIn("ann"), f.enter(guarded)
		unauthenticated.send(whoAmI, "")
		unauthenticated.expect(anonymous)
		f.enter(guarded).logIn("bob")
		unauthenticated.expectClosed()
		if _, theirs := Pipe(); !errors.Is(f.ServeConn(theirs, guarded), errFull) {
			t.Error("an unauthenticated client took the place of a user")
		}
		quiet.send(whoAmI, "")
		quiet.expect("ann")
	}, func(cfg *Config) { cfg.MaxConnections = 2 })
}

func TestUnauthenticatedClientsAreLimitedInNumber(t *testing.T) {
	withLogins(t, func(_ *testing.T, f *fixture) {
		user, oldest, next := f.enter(guarded).logIn("ann"), f.enter(guarded), f.enter(guarded)
		for range maxUnauthenticated - 1 {
			f.enter(guarded)
		}
		next.logIn("bob")
		if _, err := oldest.Write([]byte{0}); err == nil {
			t.Error("the oldest unauthenticated client is still there")
		}
		user.send(whoAmI, "")
		user.expect("ann")
	}, func(cfg *Config) { cfg.MaxConnections = 2 * maxUnauthenticated })
}

func encrypted(ca *authtest.Authority) *Listener {
	return &Listener{
		TLS: &tls.Config{
			Certificates: []tls.Certificate{ca.Issue("node", "node").Certificate}, ClientAuth: tls.RequestClientCert,
		},
		CertificateUser: func(tls.ConnectionState) (string, error) { return "", nil },
	}
}

func TestTLSKeepsParkedRequestsInOrderAndNoticesAHangup(t *testing.T) {
	ca := authtest.NewAuthority(t)
	withLogins(t, func(t *testing.T, f *fixture) {
		c := f.enter(encrypted(ca))
		c.Conn = tls.Client(c.Conn, ca.Client("node"))
		c.send(poll, "a")
		c.send(sized, strings.Repeat("x", 2*maxHandshakeBytes))
		time.Sleep(2 * loginTimeout)
		f.release("a") // which interrupts a read of TLS
		c.expect("canceled")
		c.expect("131072")
		c.send(poll, "b")
		synctest.Wait()
		_ = c.Close()
		synctest.Wait()
		if f.parked.Stats().Waiting != 0 || f.logged() != "" {
			t.Errorf("%d are still parked; the log: %s", f.parked.Stats().Waiting, f.logged())
		}
	})
}

func TestABadHandshakeIsExplainedAndBounded(t *testing.T) {
	ca := authtest.NewAuthority(t)
	withLogins(t, func(t *testing.T, f *fixture) {
		plain := f.enter(encrypted(ca))
		plain.send(echo, "")
		_, _ = io.ReadAll(plain)

		long := ca.Issue("client")
		for len(long.Certificate.Certificate) < 300 {
			long.Certificate.Certificate = append(long.Certificate.Certificate, ca.Leaf.Raw)
		}
		_, _ = io.ReadAll(tls.Client(f.enter(encrypted(ca)), ca.Client("node", long)))
		synctest.Wait()
		for _, cause := range []string{"security.protocol to SSL or SASL_SSL", "over the limit of 65536 bytes"} {
			if !strings.Contains(f.logged(), cause) {
				t.Errorf("the log lacks %q: %s", cause, f.logged())
			}
		}
	})
}
