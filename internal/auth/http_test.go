package auth_test

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func status(g *auth.Guard, user, password string, change ...func(*http.Request)) int {
	r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
	if user != "" {
		r.SetBasicAuth(user, password)
	}
	for _, c := range change {
		c(r)
	}
	if g.AdmitHTTP(w, r) != (w.Code == http.StatusOK) {
		return 0
	}
	return w.Code
}

func TestHTTPTakesTheUsersThatTheKafkaPortTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, g := nodetest.Start(t, withSASL...), mustGuard(t, withSASL...)
		want := func(user, password string, code int) {
			t.Helper()
			if got := status(g, user, password); got != code {
				t.Errorf("%s with %q got %d, want %d", user, password, got, code)
			}
		}
		want("admin", "admin-secret", http.StatusServiceUnavailable)
		g.Follow(n.Cluster)
		want("admin", "admin-secret", http.StatusOK)
		want("admin", "wrong", http.StatusUnauthorized)
		want("nobody", "", http.StatusUnauthorized)
		want("", "", http.StatusUnauthorized)
		admin := into(n, nil, login("PLAIN", "admin", "admin-secret"))
		must(t, admin.setPassword(t, "SCRAM-SHA-512", "ann", "old"))
		want("ann", "old", http.StatusOK)
		must(t, admin.setPassword(t, "SCRAM-SHA-512", "ann", "new"))
		want("ann", "old", http.StatusUnauthorized)
		want("ann", "new", http.StatusOK)
	})
}

func TestGuessesAreSlowAndDoNotHoldUpAKnownUser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		settings := []string{"listeners=SASL_PLAINTEXT://:1", jaas, "sasl.enabled.mechanisms=PLAIN"}
		g := mustGuard(t, settings...)
		g.Follow(nodetest.Start(t, settings...).Cluster)
		status(g, "admin", "admin-secret")
		began, codes := time.Now(), make([]int, 100)
		var guessing sync.WaitGroup
		for i := range codes {
			guessing.Go(func() { codes[i] = status(g, "admin", strconv.Itoa(i)) })
		}
		synctest.Wait()
		known, elsewhere := status(g, "admin", "admin-secret"), status(g, "admin", "admin-secret", func(r *http.Request) {
			r.RemoteAddr = "192.0.2.9:1"
		})
		if known != http.StatusOK || elsewhere != http.StatusTooManyRequests || time.Since(began) > 0 {
			t.Errorf("the known visitor got %d, and another host %d, after %v", known, elsewhere, time.Since(began))
		}
		guessing.Wait()
		counts := map[int]int{}
		for _, code := range codes {
			counts[code]++
		}
		if counts[http.StatusUnauthorized] != 8 || counts[http.StatusTooManyRequests] != 92 || time.Since(began) != 800*time.Millisecond {
			t.Errorf("got %v in %v", counts, time.Since(began))
		}
	})
}

func TestHTTPAsksForACertificateIfTheFirstListenerDoes(t *testing.T) {
	ca := authtest.NewAuthority(t)
	g := mustGuard(t, append(ca.Settings(ca.Issue("node", host)), "listeners=SSL://:1", "ssl.client.auth=required")...)
	_, probe := serverName(g.HTTPTLS(), ca.Client(host))
	_, forged := serverName(g.HTTPTLS(), ca.Client(host, authtest.NewAuthority(t).Issue("ann")))
	shown := func(r *http.Request) {
		r.TLS = &tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{ca.Issue("ann").Leaf}}}
	}
	if probe != nil || forged == nil || status(g, "", "") != http.StatusForbidden || status(g, "", "", shown) != http.StatusOK {
		t.Errorf("a probe got %v, a forger %v, and the statuses are %d and %d", probe, forged, status(g, "", ""), status(g, "", "", shown))
	}
	if open := mustGuard(t); open.HTTPTLS() != nil || status(open, "", "") != http.StatusOK {
		t.Error("with authentication off, HTTP asks for something")
	}
}
