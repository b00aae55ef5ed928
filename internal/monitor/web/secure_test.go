package web_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

func set(settings ...string) func(*node.Config) {
	return func(cfg *node.Config) {
		for _, setting := range settings {
			key, value, _ := strings.Cut(setting, "=")
			cfg.Settings[key] = value
		}
	}
}

func login(user, password string) func(*http.Request) {
	return func(r *http.Request) { r.SetBasicAuth(user, password) }
}

func TestWithSASLOnlyTheProbesNeedNoPassword(t *testing.T) {
	const password = "correct-horse"
	inBubble(t, 1, func(t *testing.T, s *site) {
		p := s.port(1)
		p.expect("/healthz", http.StatusOK, "ok")
		p.expect("/readyz", http.StatusOK, "ready")
		for _, path := range privatePaths {
			p.expect(path, http.StatusUnauthorized, "password")
			p.expect(path, http.StatusUnauthorized, "password", login("alice", "wrong"))
			if got := p.get(path, login("alice", password)); got.status != http.StatusOK || strings.Contains(got.body, password) {
				t.Errorf("%s: got %d %.200q, want it without the password", path, got.status, got.body)
			}
		}
		if strings.Contains(s.Log(), "beyond loopback") {
			t.Errorf("there is a warning:\n%s", s.Log())
		}
	}, profiling, onAllAddresses, set(
		"listeners=SASL_PLAINTEXT://127.0.0.1:0", "sasl.enabled.mechanisms=PLAIN",
		`sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_alice="`+password+`";`,
	))
}

func TestWithMutualTLSOnlyTheProbesNeedNoCertificate(t *testing.T) {
	authority := authtest.NewAuthority(t)
	stores := authority.Settings(authority.Issue("node", "127.0.0.1", "kafka.example"))
	inBubble(t, 1, func(_ *testing.T, s *site) {
		p := s.port(1)
		https := func(r *http.Request) { r.URL.Scheme, r.Host = "https", "kafka.example" }
		transport := p.client.Transport.(*http.Transport)
		transport.TLSClientConfig = authority.Client("kafka.example")
		p.expect("/readyz", http.StatusOK, "ready", https)
		p.expect("/metrics", http.StatusForbidden, "client certificate", https)
		transport.TLSClientConfig = authority.Client("kafka.example", authority.Issue("prometheus"))
		p.expect("/metrics", http.StatusOK, "pawl_ready 1", https)
	}, set(stores...), set("listeners=SSL://127.0.0.1:0", "ssl.client.auth=required"))
}
