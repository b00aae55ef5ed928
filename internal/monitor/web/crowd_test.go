package web_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/monitor/web"
)

// crowd has more clients than the port has places. Each asks once a second, on a
// connection that it keeps if it may, until stop.
func (p *port) crowd(path string, changes func(i int) []func(*http.Request)) (stop func()) {
	var clients sync.WaitGroup
	stopped := make(chan struct{})
	for i := range web.MaxConnections + 8 {
		own := &port{t: p.t, client: http.Client{Transport: &http.Transport{DialContext: p.dial}}}
		clients.Go(func() {
			defer own.client.CloseIdleConnections()
			for {
				own.get(path, changes(i)...)
				select {
				case <-stopped:
					return
				case <-time.After(time.Second):
				}
			}
		})
	}
	return func() { close(stopped); clients.Wait() }
}

func (p *port) expectAtOnce(path string, changes ...func(*http.Request)) {
	p.t.Helper()
	p.client.Timeout = time.Millisecond
	p.expect(path, http.StatusOK, "", changes...)
}

func TestOpenPagesLeaveRoomForAProbe(t *testing.T) {
	inBubble(t, 1, func(_ *testing.T, s *site) {
		defer s.port(1).crowd("/api/node", func(int) []func(*http.Request) { return nil })()
		pass(2 * time.Second)
		s.port(1).expectAtOnce("/healthz")
	})
}

func TestWrongPasswordsLeaveRoomForAProbeAndAKnownVisitor(t *testing.T) {
	inBubble(t, 1, func(_ *testing.T, s *site) {
		p := s.port(1)
		p.expect("/metrics", http.StatusOK, "", login("alice", "right"))
		defer p.crowd("/metrics", func(i int) []func(*http.Request) {
			return []func(*http.Request){login("alice", fmt.Sprint("wrong", i))}
		})()
		pass(10 * time.Millisecond)
		p.expectAtOnce("/healthz")
		p.expectAtOnce("/metrics", login("alice", "right"))
	}, set(
		"listeners=SASL_PLAINTEXT://127.0.0.1:0", "sasl.enabled.mechanisms=PLAIN",
		`sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_alice="right";`,
	))
}

func TestSilentAndSlowClientsLeaveRoomForAProbe(t *testing.T) {
	for name, sent := range map[string]string{
		"silent":                      "",
		"half a request":              "GET /healthz HTTP/1.1\r\n",
		"a body that never comes":     "GET /healthz HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n",
		"answers that are never read": strings.Repeat("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n", 500),
	} {
		// The wait grows only with the connections that are ahead of the probe.
		for clients, patience := range map[int]time.Duration{100: 0, 300: 200 * time.Millisecond} {
			inBubble(t, 1, func(t *testing.T, s *site) {
				p, began := s.port(1), time.Now()
				for range clients {
					conn, err := p.dial(t.Context(), "", "")
					if err != nil {
						t.Fatal(err)
					}
					_, _ = io.WriteString(conn, sent) // the port closes it in the end
				}
				p.expect("/healthz", http.StatusOK, "ok")
				if waited := time.Since(began); waited > patience {
					t.Errorf("%s, from %d clients: the probe waited %v", name, clients, waited)
				}
			})
		}
	}
}
