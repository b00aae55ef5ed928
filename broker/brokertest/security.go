package brokertest

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

// secure adds the settings for TLS and SASL, unless the test has set them itself.
// It returns the clients' side of TLS, or nil.
func (cfg *config) secure(t testing.TB) (client *tls.Config) {
	t.Helper()
	if !cfg.tls && len(cfg.users) == 0 {
		return nil
	}
	suggest := func(key, value string) {
		if _, set := cfg.settings[key]; !set {
			cfg.settings[key] = value
		}
	}
	protocol, superUsers := "PLAINTEXT", ""
	if cfg.tls {
		authority := authtest.NewAuthority(t)
		for _, setting := range authority.Settings(authority.Issue("pawl-node", "localhost", "127.0.0.1", "*.pawl.invalid")) {
			key, value, _ := strings.Cut(setting, "=")
			suggest(key, value)
		}
		protocol, client = "SSL", authority.Client("localhost")
		if cfg.mutualTLS {
			client, superUsers = authority.Client("localhost", authority.Issue("client")), "User:CN=client;"
			suggest("listener.name.test.ssl.client.auth", "required")
		}
	}
	if len(cfg.users) > 0 {
		quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`).Replace
		login := "org.apache.kafka.common.security.plain.PlainLoginModule required"
		login += fmt.Sprintf(` username="pawl-node" password="%s"`, rand.Text())
		for _, u := range cfg.users {
			login += fmt.Sprintf(` "user_%s"="%s"`, quote(u.name), quote(u.password))
			superUsers += "User:" + u.name + ";"
		}
		protocol = "SASL_" + protocol
		suggest("sasl.jaas.config", login+";")
		suggest("sasl.enabled.mechanisms", "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512")
	}
	suggest("super.users", superUsers)
	suggest("listeners", "TEST://127.0.0.1:0")
	suggest("listener.security.protocol.map", "TEST:"+protocol)
	return client
}

var errNoTLS = errors.New("brokertest: the cluster was started without the TLS option")

// TLSConfig returns a client's configuration for a cluster with [TLS] or [MutualTLS].
func (c *Cluster) TLSConfig() *tls.Config {
	c.t.Helper()
	if c.tls == nil {
		c.t.Fatal(errNoTLS)
	}
	return c.tls.Clone()
}

// DialTLS is [Cluster.Dial] with TLS on top, for a client such as franz-go that
// takes either a dialer or a TLS configuration.
func (c *Cluster) DialTLS(ctx context.Context, network, addr string) (net.Conn, error) {
	if c.tls == nil {
		return nil, errNoTLS
	}
	socket, err := c.Dial(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(socket, c.tls)
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return conn, nil
}
