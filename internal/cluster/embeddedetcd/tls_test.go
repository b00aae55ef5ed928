package embeddedetcd

import (
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

func storesOf(authority *authtest.Authority, pair authtest.Pair) *TLS {
	return &TLS{PEM: func() (chain, key, authorities []byte) {
		return []byte(pair.ChainPEM), []byte(pair.KeyPEM), []byte(authority.ChainPEM)
	}}
}

func TestACertificateForAnotherHostStopsTheStart(t *testing.T) {
	g, authority := newGroup(t, 3), authtest.NewAuthority(t)
	g.tls = storesOf(authority, authority.Issue("node", "kafka.example"))
	if err := g.try(1); err == nil || !strings.Contains(err.Error(), "must name its host in --peers") {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(g.dataDir(1)); err == nil {
		t.Error("it has begun a cluster")
	}
}

func TestANewAuthorityIsWarnedOfOnceAndARenewalNot(t *testing.T) {
	var log strings.Builder
	m := &Member{dir: t.TempDir(), cfg: Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}}
	first, second := authtest.NewAuthority(t), authtest.NewAuthority(t)
	m.cfg.TLS = storesOf(first, first.Issue("node"))
	_, err := m.writeCertificates()
	must(t, err)
	for i, step := range []struct {
		authority *authtest.Authority
		warnings  int
	}{{first, 0}, {second, 1}, {second, 1}} {
		m.cfg.TLS = storesOf(step.authority, step.authority.Issue("node"))
		m.renewCertificates()
		if strings.Count(log.String(), "restart every node") != step.warnings {
			t.Errorf("after step %d, the log is %q", i, log.String())
		}
	}
}
