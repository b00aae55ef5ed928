package wire

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// What a connection gets until it has passed its listener's TLS and SASL.
const (
	loginTimeout = 10 * time.Second
	// maxLoginFrameBytes is below freeBytes, so a stranger borrows no memory.
	maxLoginFrameBytes = 8 << 10
	maxLoginRequests   = 16
	maxHandshakeBytes  = 64 << 10
	// maxStrangers is how many such connections there may be. One more ends the oldest.
	maxStrangers = 4096
)

// A Listener says what the connections to one port must pass. The zero Listener
// asks nothing, and gives no rights.
type Listener struct {
	Name string
	// Unpaced exempts the port from Admission.Delay.
	Unpaced bool
	// TLS is nil for plaintext. CertificateUser returns "" for an anonymous client.
	TLS             *tls.Config
	CertificateUser func(tls.ConnectionState) (string, error)
	// Mechanisms is empty without SASL. Begin returns nil for any other mechanism.
	Mechanisms []string
	Begin      func(mechanism string) Exchange
	// FailureDelay is how long a failed login waits for its answer.
	FailureDelay time.Duration
	// Rights, if not nil, gives those of a user who has passed.
	Rights func(user string) (super, node bool)
}

func (l *Listener) asksNothing() bool { return l.TLS == nil && len(l.Mechanisms) == 0 }

// An Identity is who a connection has proved to be.
type Identity struct {
	User string
	// IsSuperUser and MayActAsNode are what the Listener's Rights said.
	IsSuperUser, MayActAsNode bool
}

// anonymous is the user of a connection that has not authenticated.
const anonymous = "ANONYMOUS"

// greet runs the TLS handshake, if there is one, and admits the client unless
// SASL is to follow.
func (c *conn) greet() (err error) {
	defer recoverAsError(&err)
	l, user := c.listener, ""
	if !l.asksNothing() {
		c.server.cfg.Wheel.Start(&c.loginTimer, loginTimeout, (*lateLogin)(c))
	}
	if encrypted, ok := c.socket.(*tls.Conn); ok {
		err := encrypted.Handshake()
		if err == nil {
			encrypted.NetConn().(*rationedConn).leftBytes = unrationed
			user, err = l.CertificateUser(encrypted.ConnectionState())
		}
		if err != nil {
			return explainHandshake(err)
		}
	}
	if len(l.Mechanisms) == 0 {
		c.admit(user)
	}
	return nil
}

func explainHandshake(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
		return err // a probe of the port, or the server's own doing
	}
	if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.Conn != nil {
		err = errors.New("this port speaks TLS, but the client does not: set its security.protocol to SSL or SASL_SSL")
	}
	return protocolError{fmt.Errorf("the TLS handshake failed: %.300s", err.Error())} // it can quote the whole hello
}

// admit lifts the limits on strangers.
func (c *conn) admit(user string) {
	c.admitted = true
	if user != "" {
		c.identity.User = user
	}
	if rights := c.listener.Rights; rights != nil {
		c.identity.IsSuperUser, c.identity.MayActAsNode = rights(c.identity.User)
	}
	if !c.listener.asksNothing() {
		c.loginTimer.Stop()
		c.server.welcome(c, user != "")
	}
}

type lateLogin conn

func (l *lateLogin) Expire() {
	(*conn)(l).abort(fmt.Errorf("it did not finish TLS and SASL within %v", loginTimeout))
}

// A rationedConn lies beneath TLS, and bounds what a handshake can make it hold.
type rationedConn struct {
	net.Conn
	leftBytes int
}

const unrationed = -1

func (r *rationedConn) Read(p []byte) (int, error) {
	switch r.leftBytes {
	case unrationed:
		return r.Conn.Read(p)
	case 0:
		return 0, fmt.Errorf("it is over the limit of %d bytes", maxHandshakeBytes)
	}
	n, err := r.Conn.Read(p[:min(len(p), r.leftBytes)])
	r.leftBytes -= n
	return n, err
}
