package web_test

import (
	"io"
	"log/slog"
	"net/http"
	"os"
	"runtime/trace"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/monitor/web"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// privatePaths are all that is served but the probes.
var privatePaths = []string{
	"/", "/static/main.js", "/metrics", "/api/node", "/api/waiting", "/api/scheduled",
	"/api/topics", "/api/partitions", "/api/groups", "/api/offsets", "/debug/pprof/heap",
}

func profiling(cfg *node.Config) { cfg.Profiling = true }

func TestANodeThatStartsIsHealthyButNotReady(t *testing.T) {
	inBubble(t, 1, func(_ *testing.T, s *site) {
		s.Kill(1)
		release := s.stall(1, vfs.OpLock, "")
		go s.Restart(1)
		synctest.Wait()
		p := s.port(1)
		p.expect("/healthz", http.StatusOK, "ok")
		p.expect("/readyz", http.StatusServiceUnavailable, "not ready")
		p.expect("/api/waiting", http.StatusServiceUnavailable, "starting")
		p.expectMetrics(map[string]float64{"pawl_ready": 0})
		release()
		s.Await("the start", func() bool { return s.Node(1) != nil })
		p.expect("/readyz", http.StatusOK, "ready")
		p.expectMetrics(map[string]float64{"pawl_ready": 1})
	})
}

func TestANodeIsReadyWithoutItsStoreButNotWithoutItsLease(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		s.SetQuorum(false)
		pass(time.Minute)
		s.port(2).expect("/readyz", http.StatusOK, "ready")
		s.Heal()
		pass(time.Minute)

		// It joins again at once, so it is probed as each change reaches it.
		statuses := make(chan int, 100)
		s.Node(2).Cluster.Listen(func(delta meta.Delta) {
			if delta.Nodes && t.Context().Err() == nil {
				statuses <- s.port(2).get("/readyz").status
			}
		})
		s.RevokeLease(2)
		pass(time.Second)
		var got []int
		for len(statuses) > 0 {
			got = append(got, <-statuses)
		}
		equal(t, "statuses", slices.Compact(got), []int{http.StatusOK, http.StatusServiceUnavailable, http.StatusOK})
	})
}

func TestEveryPathIsReadOnlyAndCarriesThePolicy(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		p := s.port(1)
		for _, path := range privatePaths {
			got := p.get(path)
			policy := got.header.Get("Content-Security-Policy")
			if got.status != http.StatusOK || !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
				t.Errorf("%s: got %d with the policy %q", path, got.status, policy)
			}
			p.expect(path, http.StatusMethodNotAllowed, "", func(r *http.Request) { r.Method = http.MethodPost })
		}
		equal(t, "a script's type", p.get("/static/main.js").header.Get("Content-Type"), "text/javascript; charset=utf-8")
		for _, path := range []string{
			"/nothing", "/static/", "/static/nothing.js", "/static/..%2Fassets.go", "/debug/pprof/cmdline", "/debug/vars",
		} {
			p.expect(path, http.StatusNotFound, "")
		}
	}, profiling)
}

func TestABadQueryIsRefusedByName(t *testing.T) {
	inBubble(t, 1, func(_ *testing.T, s *site) {
		for query, want := range map[string]string{
			"limit=1001":                         `limit must be a whole number from 0 to 1000, not "1001"`,
			"limit=ten":                          "limit must be",
			"offset=-1":                          "offset must be",
			"offset=99999999999999999999":        "offset must be",
			"troubled=maybe":                     "troubled must be true or false",
			"filter=%zz":                         "reading the query",
			"filter=" + strings.Repeat("x", 257): "filter may have at most 256 bytes",
		} {
			s.port(1).expect("/api/waiting?"+query, http.StatusBadRequest, want)
		}
	})
}

func host(name string) func(*http.Request) { return func(r *http.Request) { r.Host = name } }

func TestALoopbackPortAnswersOnlyToLocalNames(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		machine, _ := os.Hostname()
		for _, name := range []string{"localhost:9080", "LocalHost.", "pawl.localhost:80", "127.0.0.1:9080", "[::1]:9080", machine} {
			s.port(1).expect("/api/topics", http.StatusOK, "", host(name))
		}
		for _, name := range []string{"site.example:9080", "localhost.site.example", "127.0.0.1.site.example", "notlocalhost"} {
			for _, path := range privatePaths {
				s.port(1).expect(path, http.StatusForbidden, "Host header", host(name))
			}
		}
		if strings.Contains(s.Log(), "beyond loopback") {
			t.Errorf("there is a warning:\n%s", s.Log())
		}
	})
}

func onAllAddresses(cfg *node.Config) { cfg.HTTP.(*port).address = "0.0.0.0" }

func TestAPortBeyondLoopbackWarnsAndAnswersToAnyName(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.port(1).expect("/api/topics", http.StatusOK, "", host("kafka.example:9080"))
		if !strings.Contains(s.Log(), "serving HTTP beyond loopback with no authentication") {
			t.Errorf("there is no warning:\n%s", s.Log())
		}
	}, onAllAddresses)
}

func TestProfilesAreServedOnlyOnRequest(t *testing.T) {
	inBubble(t, 1, func(_ *testing.T, s *site) {
		s.port(1).expect("/debug/pprof/heap", http.StatusNotFound, "")
	})
	inBubble(t, 1, func(_ *testing.T, s *site) {
		s.port(1).expect("/debug/pprof/", http.StatusOK, "goroutine\n")
		s.port(1).expect("/debug/pprof/goroutine?debug=1", http.StatusOK, "web.serveProfile")
		s.port(1).expect("/debug/pprof/profile?seconds=301", http.StatusBadRequest, "seconds must be")
	}, profiling)
}

// The runtime's recorders do not work in a bubble.
func TestARecordingIsServedAndEndsWithThePort(t *testing.T) {
	p := newPort(t, "127.0.0.1")
	server := web.Start(web.Config{Listener: p, Metrics: http.NotFoundHandler(), Profiling: true, Logger: slog.New(slog.DiscardHandler)})
	p.expect("/debug/pprof/profile?seconds=0", http.StatusOK, "\x1f\x8b")
	p.expect("/debug/pprof/trace?seconds=0", http.StatusOK, " trace")

	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if resp, err := p.client.Get("http://localhost/debug/pprof/trace?seconds=300"); err == nil {
			_, _ = io.Copy(io.Discard, resp.Body) // until the port closes
			_ = resp.Body.Close()
		}
	}()
	for !trace.IsEnabled() {
		time.Sleep(time.Millisecond)
	}
	p.expect("/debug/pprof/trace?seconds=0", http.StatusConflict, "already")
	if err := server.Close(); err != nil || trace.IsEnabled() {
		t.Errorf("Close returned %v, and the trace still runs: %v", err, trace.IsEnabled())
	}
	<-ended
}
