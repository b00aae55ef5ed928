// Package auth finds out who a client is, and whether it is a super user or a node: certificates,
// passwords and SASL, for the Kafka port, the HTTP port and etcd's. It owns no
// connection and no goroutine, and may import settings, meta, errcode and iolock.
package auth

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// A Guard applies one node's security settings. It is safe for concurrent use.
type Guard struct {
	// Listeners are in the order of the settings.
	Listeners []*Listener

	cfg           settings.Security
	logger        *slog.Logger
	interNode     *Listener
	login         nodeLogin
	httpPasswords *passwordChecker
}

// A Listener holds the certificates and the users of one port.
type Listener struct {
	settings.Listener
	certificates *certificates         // nil if it has no key store
	users        atomic.Pointer[users] // nil until the metadata is open
}

// New reads the certificates that cfg names.
func New(cfg settings.Security, logger *slog.Logger) (*Guard, error) {
	g := &Guard{cfg: cfg, logger: logger, httpPasswords: newPasswordChecker()}
	for i, given := range cfg.Listeners {
		l := &Listener{Listener: given}
		if l.Encrypts() || i == cfg.InterNode && l.TLS.Keys.Given() {
			var err error
			if l.certificates, err = loadCertificates(l.TLS, logger); err != nil {
				return nil, fmt.Errorf("the listener %s: %w", l.Name, err)
			}
		}
		g.Listeners = append(g.Listeners, l)
	}
	g.interNode = g.Listeners[cfg.InterNode]
	g.login = newNodeLogin(cfg.NodeMechanism, g.interNode.Logins[cfg.NodeMechanism])
	return g, nil
}

// On reports whether authentication is on. It then covers every port.
func (g *Guard) On() bool { return g.cfg.Authenticates() }

// Check returns an error if the settings would let no client, or no other node, log in.
func (g *Guard) Check(cluster *meta.Cluster) error {
	if !slices.ContainsFunc(g.Listeners, func(l *Listener) bool { return l.admitsSomebody(cluster) }) {
		return errors.New("SASL is on, but there is no user: name the first with " +
			`sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required username="admin" password="...";` +
			" and super.users=User:admin")
	}
	if g.On() && len(g.cfg.SuperUsers) == 0 {
		g.logger.Warn("super.users is empty, so nobody can change credentials, quotas, broker settings or replica placement")
	}
	l := g.interNode
	switch {
	case !cluster.Shared() || !g.On():
		return nil
	case len(l.Mechanisms) > 0 && g.login.user == "":
		return fmt.Errorf("nodes log in to each other by %s on the listener %s: give its sasl.jaas.config a username and a password",
			g.login.mechanism, l.Name)
	case len(l.Mechanisms) == 0 && !slices.Contains(g.cfg.SuperUsers, g.nodeUser()):
		g.logger.Warn("this node is not in super.users, so only nodes whose certificates have the same subject will let it replicate",
			"principal", "User:"+g.nodeUser())
	}
	if g.interNode.TLS.ClientAuth == tls.RequireAndVerifyClientCert {
		return g.interNode.certificates.current().checkBothEnds()
	}
	return nil
}

func (l *Listener) admitsSomebody(cluster *meta.Cluster) bool {
	return len(l.Mechanisms) == 0 || slices.ContainsFunc(l.Mechanisms, func(mechanism string) bool {
		return len(l.Logins[mechanism].Passwords) > 0 || slices.ContainsFunc(cluster.Users(), func(user string) bool {
			_, stored := cluster.Credentials(user)[mechanism]
			return stored
		})
	})
}

// Follow lets users log in from now on, including those stored in the cluster's metadata.
// The cluster must have its id.
func (g *Guard) Follow(cluster *meta.Cluster) {
	for _, l := range g.Listeners {
		l.users.Store(newUsers(cluster, l.Logins))
	}
}

// nodeUser returns the user as which this node logs in to other nodes, or "".
func (g *Guard) nodeUser() string {
	if l := g.interNode; len(l.Mechanisms) == 0 && l.certificates != nil {
		return l.certificates.current().subject
	}
	return g.login.user
}

// Rights reports whether a user who has logged in is a super user, and whether
// they may act as a node, as super users may too. With authentication off,
// everybody is both.
func (g *Guard) Rights(user string) (super, node bool) {
	super = !g.On() || slices.Contains(g.cfg.SuperUsers, user)
	return super, super || user != "" && user == g.nodeUser()
}
