package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// An Exchange is the server's side of one SASL login. It answers each token
// until it returns a user or an error.
type Exchange = func(token []byte) (reply []byte, user string, err error)

// The ways in which a step of a login can be refused.
var (
	ErrOutOfTurn   = errors.New("a SASL request came out of turn")
	ErrNoMechanism = errors.New("the SASL mechanism is not enabled")
)

// login is a connection's progress through SASL.
type login struct {
	exchange   Exchange
	bareTokens bool // they come in frames of their own, with no header
	requests   int
	// dismissal ends the connection once the request being served is answered.
	dismissal error
}

// nextOfStranger is next for a connection that has yet to log in.
func (c *conn) nextOfStranger() error {
	if c.login.bareTokens {
		return c.nextToken()
	}
	if err := c.next(); err != nil {
		return err
	}
	return c.login.dismissal
}

// checkStranger judges a request of a connection that has yet to log in.
func (c *conn) checkStranger(size int, rules Rules) error {
	switch c.login.requests++; {
	case !rules.BeforeLogin:
		return fmt.Errorf("it sent %s before logging in: set the client's security.protocol to SASL_PLAINTEXT or SASL_SSL", rules.Name)
	case size > maxLoginFrameBytes:
		return fmt.Errorf("a %s request of %d bytes is over the limit of %d before logging in", rules.Name, size, maxLoginFrameBytes)
	case c.login.requests > maxLoginRequests:
		return fmt.Errorf("it sent %d requests without logging in", maxLoginRequests)
	}
	return nil
}

// BeginLogin chooses the connection's SASL mechanism, and returns those that are
// on offer. After an error, a connection that has yet to log in is closed once
// this request is answered. Only Serve may call it.
func (r *Request) BeginLogin(mechanism string, bareTokens bool) (offered []string, err error) {
	c := r.conn
	if c.admitted || c.login.exchange != nil {
		return nil, c.failLogin(ErrOutOfTurn)
	}
	offered = c.listener.Mechanisms
	if c.login.exchange = c.listener.Begin(mechanism); c.login.exchange == nil {
		return offered, c.failLogin(fmt.Errorf("%w: the client asked for %.40q, and the listener has %v", ErrNoMechanism, mechanism, offered))
	}
	c.login.bareTokens = bareTokens
	return offered, nil
}

// ContinueLogin answers one SASL token. Its errors act as BeginLogin's do, and
// are not for the client's eyes. Only Serve may call it.
func (r *Request) ContinueLogin(token []byte) ([]byte, error) { return r.conn.continueLogin(token) }

func (c *conn) continueLogin(token []byte) ([]byte, error) {
	if c.login.exchange == nil {
		return nil, c.failLogin(ErrOutOfTurn)
	}
	reply, user, err := c.login.exchange(token)
	if err != nil {
		return nil, c.failLogin(err)
	}
	if user != "" {
		c.login = login{}
		c.admit(user)
	}
	return reply, nil
}

func (c *conn) failLogin(err error) error {
	if c.admitted {
		return err
	}
	c.login = login{dismissal: protocolError{fmt.Errorf("its login failed: %w", err)}}
	delayed := make(chan struct{})
	defer c.server.cfg.Wheel.AfterFunc(c.listener.FailureDelay, func() { close(delayed) }).Stop()
	select {
	case <-delayed:
	case <-c.aborted:
	}
	return err
}

// nextToken reads and answers one bare token. That form has no way to tell of a
// failure but to close the connection.
func (c *conn) nextToken() (err error) {
	if err := c.awaitTurn(Rules{}); err != nil { // the handshake's answer goes first
		return err
	}
	var size uint32
	if err := binary.Read(c.in, binary.BigEndian, &size); err != nil {
		return err
	}
	if size > maxLoginFrameBytes {
		return protocolError{fmt.Errorf("a SASL token of %d bytes is over the limit of %d", size, maxLoginFrameBytes)}
	}
	var f frame
	defer f.release()
	if err := c.readFrame(&f, int(size)); err != nil {
		return err
	}
	defer recoverAsError(&err)
	reply, err := c.continueLogin(f.bytes)
	if err != nil {
		return c.login.dismissal
	}
	_, err = c.socket.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(reply))), reply...))
	return err
}
