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

// The limits on a connection until it has passed its listener's TLS and SASL.
const (
	loginTimeout = 10 * time.Second
	// maxLoginFrameBytes is below smallBytes, so such a connection reserves no memory.
	maxLoginFrameBytes = 8 << 10
	maxLoginRequests   = 16
	maxHandshakeBytes  = 64 << 10
	// maxUnauthenticated is how many such connections there may be. One more closes the oldest.
	maxUnauthenticated = 4096
)

// A Listener says how the connections to one port are secured. The zero Listener
// has neither TLS nor SASL, and gives no rights.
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
	// Rights, if not nil, returns the rights of a user who has logged in.
	Rights func(user string) (super, node bool)
}

func (l *Listener) isOpen() bool { return l.TLS == nil && len(l.Mechanisms) == 0 }

// An Identity is who a connection has proved to be.
type Identity struct {
	User string
	// IsSuperUser and MayActAsNode are what the Listener's Rights said.
	IsSuperUser, MayActAsNode bool
}

// anonymous is the user of a connection that has not authenticated.
const anonymous = "ANONYMOUS"

func explainHandshake(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) ||
		errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
		return err // a port probe, or the server closed the connection itself
	}
	if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.Conn != nil {
		err = errors.New("this port speaks TLS, but the client does not: set its security.protocol to SSL or SASL_SSL")
	}
	return protocolError{fmt.Errorf("the TLS handshake failed: %.300s", err.Error())} // it can quote the whole hello
}
