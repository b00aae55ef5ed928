package wire

import (
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/pawlmq/pawl/wheel"
)

// An Exchange is the server's side of one SASL login. It answers each token
// until it returns a user or an error.
type Exchange = func(token []byte) (reply []byte, user string, err error)

// The ways in which a step of a login can be refused.
var (
	ErrOutOfOrder  = errors.New("a SASL request came out of order")
	ErrNoMechanism = errors.New("the SASL mechanism is not enabled")
)

// A login is a connection's progress through its listener's TLS and SASL.
type login struct {
	listener *Listener
	wheel    *wheel.Wheel
	socket   *socket
	onAdmit  func(authenticated bool)
	timer    wheel.Timer

	admitted bool // it has passed both
	identity Identity
	sasl     saslProgress
}

type saslProgress struct {
	exchange   Exchange
	bareTokens bool // tokens come in frames of their own, with no header
	requests   int
	// failure closes the connection once the request being served is answered.
	failure error
}

func (l *login) init(listener *Listener, w *wheel.Wheel, s *socket, onAdmit func(authenticated bool)) {
	l.listener, l.wheel, l.socket, l.onAdmit, l.identity.User = listener, w, s, onAdmit, anonymous
}

// handshake runs the TLS handshake, if there is one, and admits the client unless
// SASL is to follow.
func (l *login) handshake() (err error) {
	defer recoverAsError(&err)
	if !l.listener.isOpen() {
		l.wheel.Start(&l.timer, loginTimeout, l)
	}
	user := ""
	if encrypted, ok := l.socket.stream.(*tls.Conn); ok {
		err := encrypted.Handshake()
		if err == nil {
			l.socket.transport.handshakeBytesLeft = unlimited
			user, err = l.listener.CertificateUser(encrypted.ConnectionState())
		}
		if err != nil {
			return explainHandshake(err)
		}
	}
	if len(l.listener.Mechanisms) == 0 {
		l.admit(user)
	}
	return nil
}

// Expire closes a connection that has taken too long to log in.
func (l *login) Expire() {
	l.socket.abort(fmt.Errorf("it did not finish TLS and SASL within %v", loginTimeout))
}

// admit ends the login. An empty user is an anonymous client.
func (l *login) admit(user string) {
	l.admitted, l.sasl = true, saslProgress{}
	if user != "" {
		l.identity.User = user
	}
	if rights := l.listener.Rights; rights != nil {
		l.identity.IsSuperUser, l.identity.MayActAsNode = rights(l.identity.User)
	}
	if !l.listener.isOpen() {
		l.timer.Stop()
		l.onAdmit(user != "")
	}
}

// checkRequest applies the limits on a connection that has yet to log in.
func (l *login) checkRequest(size int, rules Rules) error {
	l.sasl.requests++
	switch {
	case !rules.BeforeLogin:
		return fmt.Errorf("it sent %s before logging in: set the client's security.protocol to SASL_PLAINTEXT or SASL_SSL", rules.Name)
	case size > maxLoginFrameBytes:
		return fmt.Errorf("a %s request of %d bytes is over the limit of %d before logging in", rules.Name, size, maxLoginFrameBytes)
	case l.sasl.requests > maxLoginRequests:
		return fmt.Errorf("it sent %d requests without logging in", maxLoginRequests)
	}
	return nil
}

// BeginLogin chooses the connection's SASL mechanism, and returns the listener's
// mechanisms. After an error, a connection that has yet to log in is closed once
// this request is answered. Only Serve may call it.
func (r *Request) BeginLogin(mechanism string, bareTokens bool) (offered []string, err error) {
	l := &r.conn.reader.login
	if l.admitted || l.sasl.exchange != nil {
		return nil, l.fail(ErrOutOfOrder)
	}
	offered = l.listener.Mechanisms
	if l.sasl.exchange = l.listener.Begin(mechanism); l.sasl.exchange == nil {
		return offered, l.fail(fmt.Errorf("%w: the client asked for %.40q, and the listener has %v", ErrNoMechanism, mechanism, offered))
	}
	l.sasl.bareTokens = bareTokens
	return offered, nil
}

// ContinueLogin answers one SASL token. Its errors close the connection as BeginLogin's
// do, and their text must not be sent to the client. Only Serve may call it.
func (r *Request) ContinueLogin(token []byte) ([]byte, error) { return r.conn.reader.login.step(token) }

func (l *login) step(token []byte) ([]byte, error) {
	if l.sasl.exchange == nil {
		return nil, l.fail(ErrOutOfOrder)
	}
	reply, user, err := l.sasl.exchange(token)
	if err != nil {
		return nil, l.fail(err)
	}
	if user != "" {
		l.admit(user)
	}
	return reply, nil
}

// fail records a failed login, and returns err after the listener's FailureDelay.
func (l *login) fail(err error) error {
	if l.admitted {
		return err
	}
	l.sasl = saslProgress{failure: protocolError{fmt.Errorf("its login failed: %w", err)}}
	pause(l.wheel, l.listener.FailureDelay, l.socket.aborted)
	return err
}
