package auth

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/xdg-go/scram"

	"github.com/pawlmq/pawl/internal/settings"
)

// Connect secures a new connection to another node's inter-broker listener, and
// logs in. It closes socket if it fails.
func (g *Guard) Connect(ctx context.Context, socket net.Conn, address string) (net.Conn, error) {
	l := g.interNode
	if !l.Encrypts() && len(l.Mechanisms) == 0 {
		return socket, nil
	}
	keep := context.AfterFunc(ctx, func() { _ = socket.Close() }) // which ends any read or write in progress
	conn, err := g.secure(socket, address)
	if !keep() {
		err = context.Cause(ctx)
	}
	if err != nil {
		_ = socket.Close() // it is of no use either way
		return nil, fmt.Errorf("logging in to the node at %s: %w", address, err)
	}
	return conn, nil
}

func (g *Guard) secure(conn net.Conn, address string) (net.Conn, error) {
	if l := g.interNode; l.Encrypts() {
		host, _, _ := net.SplitHostPort(address) // an empty host matches no certificate
		encrypted := tls.Client(conn, l.certificates.clientConfig(host, func(c *x509.Certificate) error {
			if !l.TLS.ChecksHostName {
				return nil
			}
			return c.VerifyHostname(host)
		}))
		if err := encrypted.Handshake(); err != nil {
			return nil, err
		}
		conn = abruptConn{encrypted}
	}
	if g.login.mechanism == "" {
		return conn, nil
	}
	return conn, g.login.run(conn)
}

// An abruptConn closes without TLS's close_notify alert, which could wait for a frozen node.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }

// A nodeLogin is the client's side of SASL.
type nodeLogin struct {
	mechanism, user, password string
	scram                     *scram.Client // keeps the salted password from one login to the next
}

func newNodeLogin(mechanism string, login settings.Login) nodeLogin {
	n := nodeLogin{mechanism: mechanism, user: login.Username, password: login.Password}
	if hash := hashes[mechanism]; hash != nil {
		n.scram, _ = hash.NewClientUnprepped(n.user, n.password, "") // it never fails
	}
	return n
}

func (n *nodeLogin) run(conn net.Conn) error {
	handshake := &kmsg.SASLHandshakeResponse{Version: 1}
	if err := roundTrip(conn, &kmsg.SASLHandshakeRequest{Version: 1, Mechanism: n.mechanism}, handshake); err != nil {
		return err
	}
	if err := kerr.ErrorForCode(handshake.ErrorCode); err != nil {
		return fmt.Errorf("asking for %s: %w", n.mechanism, err)
	}
	if n.scram == nil {
		_, err := n.send(conn, "\x00"+n.user+"\x00"+n.password)
		return err
	}
	conversation, reply := n.scram.NewConversation(), ""
	for {
		token, err := conversation.Step(reply)
		if err != nil || conversation.Done() {
			return err
		}
		if reply, err = n.send(conn, token); err != nil {
			return err
		}
	}
}

func (n *nodeLogin) send(conn net.Conn, token string) (string, error) {
	var resp kmsg.SASLAuthenticateResponse
	if err := roundTrip(conn, &kmsg.SASLAuthenticateRequest{SASLAuthBytes: []byte(token)}, &resp); err != nil {
		return "", err
	}
	if err := kerr.ErrorForCode(resp.ErrorCode); err != nil {
		return "", fmt.Errorf("as the user %q: %w", n.user, err)
	}
	return string(resp.SASLAuthBytes), nil
}

// roundTrip sends req, which must not be of a flexible version, and reads exactly its response.
func roundTrip(conn net.Conn, req kmsg.Request, resp kmsg.Response) error {
	const correlationBytes, maxAnswerBytes = 4, 16 << 10
	if _, err := conn.Write(kmsg.NewRequestFormatter(kmsg.FormatterClientID("pawl-peer")).AppendRequest(nil, req, 0)); err != nil {
		return err
	}
	var size uint32
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return err
	}
	if size < correlationBytes || size > maxAnswerBytes {
		return errors.New("the answer is not in Kafka's protocol")
	}
	frame := make([]byte, size)
	if _, err := io.ReadFull(conn, frame); err != nil {
		return err
	}
	return resp.ReadFrom(frame[correlationBytes:])
}

// PeerTLS returns both ends of the mutual TLS for etcd's peer port, or why the
// settings do not allow it. Each end accepts only a node's certificate.
func (g *Guard) PeerTLS() (server, client *tls.Config, err error) {
	c := g.interNode.certificates
	if c == nil || !c.cfg.Trust.Given() {
		return nil, nil, errors.New("authentication is on, so etcd's peer port needs mutual TLS: " +
			"set ssl.keystore.location and ssl.truststore.location")
	}
	if err := c.current().checkBothEnds(); err != nil {
		return nil, nil, fmt.Errorf("etcd's peer port needs mutual TLS, and %w", err)
	}
	check := func(certificate *x509.Certificate) error {
		if !g.isNodeCertificate(certificate) {
			return fmt.Errorf("User:%.300s is not a node: it has neither this node's subject nor a place in super.users",
				subjectOf(certificate))
		}
		return nil
	}
	server = c.serverConfig(tls.RequireAndVerifyClientCert, func(state tls.ConnectionState) error {
		return check(state.PeerCertificates[0])
	})
	return server, c.clientConfig("", check), nil
}

// isNodeCertificate tells a node's verified certificate from a client's, which
// the same authority may have signed.
func (g *Guard) isNodeCertificate(certificate *x509.Certificate) bool {
	c, subject := g.interNode.certificates, subjectOf(certificate)
	return c != nil && subject != "" && (subject == c.current().subject || slices.Contains(g.cfg.SuperUsers, subject))
}

// PeerPEM returns what PeerTLS now uses, for a library that takes only files.
// PeerTLS must have succeeded.
func (g *Guard) PeerPEM() (chain, key, authorities []byte) {
	m := g.interNode.certificates.current()
	for _, der := range m.pair.Certificate {
		chain = append(chain, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	for _, authority := range m.authorities {
		authorities = append(authorities, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: authority.Raw})...)
	}
	der, _ := x509.MarshalPKCS8PrivateKey(m.pair.PrivateKey) // it takes every kind that x509 parses
	return chain, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), authorities
}
