package member

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/schema"

	"github.com/pawlmq/pawl/internal/meta/etcd"
)

// TLS is the mutual TLS of the peer port.
type TLS struct {
	// Server and Client must each accept nothing but a node's certificate.
	Server, Client *tls.Config
	// PEM returns what they now use.
	PEM func() (chain, key, authorities []byte)
}

// writeCertificates is for etcd's side of dialling, which takes only files. It reads
// the pair for each connection, and the authorities when it starts.
func (m *Member) writeCertificates() (transport.TLSInfo, error) {
	chain, key, authorities := m.cfg.TLS.PEM()
	// In one file, the key and its certificate are replaced together.
	pairPath, authoritiesPath := filepath.Join(m.dir, "node.pem"), filepath.Join(m.dir, "authorities.pem")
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

// switchScheme rewrites the members' URLs in etcd's database, after authentication
// was turned on or off. It cannot be done by a quorum, which needs them to form.
func (m *Member) switchScheme() error {
	return catchPanic(func() error {
		logger := etcd.Logger(m.cfg.Logger)
		database := backend.NewDefaultBackend(logger, datadir.ToBackendFileName(m.dir))
		stored := schema.NewMembershipBackend(logger, database)
		members, _ := stored.MustReadMembersFromBackend()
		for _, member := range members {
			member.PeerURLs = []string{m.url(addressOf(member))}
			stored.MustSaveMemberToBackend(member)
		}
		return database.Close()
	})
}

// announceScheme puts the same change in etcd's log, from which new members learn.
func (m *Member) announceScheme(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	running := m.server.Load()
	self := running.Cluster().Member(running.MemberID())
	if self == nil {
		return errRemoved
	}
	self.PeerURLs = []string{m.url(m.address)}
	_, err := running.UpdateMember(ctx, *self)
	return err
}
