package web_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/web"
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
