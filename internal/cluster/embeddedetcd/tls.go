package embeddedetcd

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	servererrors "go.etcd.io/etcd/server/v3/etcdserver/errors"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/schema"

	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
)

const authoritiesFile = "authorities.pem"

// TLS is the mutual TLS of the peer port.
type TLS struct {
	// Server and Client must each accept nothing but a node's certificate.
	Server, Client *tls.Config
	// PEM returns what they now use.
	PEM func() (chain, key, authorities []byte)
}

// checkCertificate checks this node's host name in its certificate. The other nodes' etcd would refuse a
// mismatch without saying why.
func (m *Member) checkCertificate() error {
	if m.cfg.TLS == nil || len(m.cfg.Peers) == 1 {
		return nil
	}
	chain, key, _ := m.cfg.TLS.PEM()
	pair, err := tls.X509KeyPair(chain, key)
	if err == nil {
		host, _, _ := net.SplitHostPort(m.address) // ParsePeers has checked it
		err = pair.Leaf.VerifyHostname(host)
	}
	if err != nil {
		return fmt.Errorf("this node's certificate must name its host in --peers: %w", err)
	}
	return nil
}

// renewCertificates copies the node's current key store and trust store to the files that etcd reads.
func (m *Member) renewCertificates() {
	before, _ := os.ReadFile(filepath.Join(m.dir, authoritiesFile)) // if it is missing, warn as for a change
	info, err := m.writeCertificates()
	if err != nil {
		m.cfg.Logger.Warn("etcd goes on with its former certificate", "cause", err)
	} else if now, _ := os.ReadFile(info.TrustedCAFile); !bytes.Equal(before, now) {
		m.cfg.Logger.Warn("the trust store has changed, but etcd dials with the old one until this node restarts: " +
			"restart every node before any gets a certificate from a new authority")
	}
}

// writeCertificates writes the files that etcd needs for its outgoing connections. etcd reads the key pair for
// each connection, but the CAs only when it starts.
func (m *Member) writeCertificates() (transport.TLSInfo, error) {
	chain, key, authorities := m.cfg.TLS.PEM()
	// In one file, the key and its certificate are replaced together.
	pairPath, authoritiesPath := filepath.Join(m.dir, "node.pem"), filepath.Join(m.dir, authoritiesFile)
	err := os.MkdirAll(m.dir, 0o700)
	if err == nil {
		err = errors.Join(writeSecret(pairPath, slices.Concat(chain, key)), writeSecret(authoritiesPath, authorities))
	}
	return transport.TLSInfo{CertFile: pairPath, KeyFile: pairPath, TrustedCAFile: authoritiesPath}, err
}

// writeSecret needs no fsync, since every start checks the file.
func writeSecret(path string, data []byte) error {
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
		return nil
	}
	if err := os.WriteFile(path+".tmp", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".tmp", path)
}

// switchScheme rewrites the members' URLs in etcd's database, after authentication was turned on or off. That
// cannot go through raft, because no quorum can form with the old URLs.
func (m *Member) switchScheme(database backend.Backend) {
	stored := schema.NewMembershipBackend(etcd.Logger(m.cfg.Logger), database)
	members, _ := stored.MustReadMembersFromBackend()
	for _, member := range members {
		member.PeerURLs = []string{m.url(addressOf(member))}
		stored.MustSaveMemberToBackend(member)
	}
}

// announceScheme puts the same change in etcd's log, from which new members learn.
func (m *Member) announceScheme(ctx context.Context) error {
	running := m.server.Load()
	for {
		self := running.Cluster().Member(running.MemberID())
		if self == nil {
			return errRemoved
		}
		self.PeerURLs = []string{m.url(m.address)}
		// The others do the same now, and etcd silently drops a change that overlaps another.
		attempt, cancel := context.WithTimeout(ctx, electionTimeout)
		_, err := running.UpdateMember(attempt, *self)
		cancel()
		if err == nil {
			return nil
		}
		if errors.Is(err, servererrors.ErrStopped) {
			return errRemoved
		}
		if err := m.pause(ctx, "etcd to take this node's new URL"); err != nil {
			return err
		}
	}
}
