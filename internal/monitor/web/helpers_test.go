package web_test

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// A port is an HTTP listener with no socket, which claims to be on an address.
type port struct {
	t       testing.TB
	address string
	conns   chan net.Conn
	closed  chan struct{}
	close   func()
	client  http.Client
}

func newPort(t testing.TB, address string) *port {
	p := &port{t: t, address: address, conns: make(chan net.Conn), closed: make(chan struct{})}
	p.close = sync.OnceFunc(func() { close(p.closed) })
	p.client.Transport = &http.Transport{DialContext: p.dial, DisableKeepAlives: true}
	return p
}

func (p *port) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(p.address), Port: 9080} }
func (p *port) Close() error   { p.close(); return nil }

func (p *port) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *port) dial(context.Context, string, string) (net.Conn, error) {
	client, server := wire.Pipe() // on net.Pipe, two TLS ends that close at once block each other
	select {
	case p.conns <- server:
		return client, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

type answer struct {
	status int
	header http.Header
	body   string
}

func (p *port) get(path string, changes ...func(*http.Request)) answer {
	p.t.Helper()
	req, err := http.NewRequest(http.MethodGet, "http://localhost"+path, nil)
	if err != nil {
		p.t.Fatal(err)
	}
	for _, change := range changes {
		change(req)
	}
	resp, err := p.client.Do(req)
	if err != nil {
		p.t.Fatal(err)
	}
	defer resp.Body.Close() //nolint:errcheck // it is only read
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		p.t.Fatal(err)
	}
	return answer{resp.StatusCode, resp.Header, string(body)}
}

// expect wants a status, and a text in the body.
func (p *port) expect(path string, status int, text string, changes ...func(*http.Request)) {
	p.t.Helper()
	if got := p.get(path, changes...); got.status != status || !strings.Contains(got.body, text) {
		p.t.Errorf("%.80s: got %d %.200q, want %d with %q", path, got.status, got.body, status, text)
	}
}

func ask[T any](p *port, path string) (value T) {
	p.t.Helper()
	got := p.get(path)
	if err := json.Unmarshal([]byte(got.body), &value); err != nil || got.status != http.StatusOK {
		p.t.Fatalf("%s: %d %q: %v", path, got.status, got.body, err)
	}
	return value
}

// scrape returns the value of each series, by its name and labels as they are written.
func (p *port) scrape() map[string]float64 {
	p.t.Helper()
	got, values := p.get("/metrics"), map[string]float64{}
	if got.status != http.StatusOK {
		p.t.Fatalf("scraping: %d %s", got.status, got.body)
	}
	for line := range strings.Lines(got.body) {
		space := strings.LastIndexByte(line, ' ')
		if line[0] != '#' {
			values[line[:space]], _ = strconv.ParseFloat(strings.TrimSpace(line[space:]), 64)
		}
	}
	return values
}

func (p *port) expectMetrics(want map[string]float64) {
	p.t.Helper()
	values := p.scrape()
	for series, value := range want {
		if got, ok := values[series]; !ok || got != value {
			p.t.Errorf("%s is %v (present: %v), want %v", series, got, ok, value)
		}
	}
}

// A site is nodes with their HTTP ports.
type site struct {
	*nodetest.Cluster
	t     *testing.T
	ports sync.Map
}

func (s *site) port(id int32) *port {
	p, _ := s.ports.Load(id)
	return p.(*port)
}

// inBubble runs a test on nodes whose Config the changes have seen.
func inBubble(t *testing.T, nodes int, test func(*testing.T, *site), changes ...func(*node.Config)) {
	synctest.Test(t, func(t *testing.T) {
		s := &site{t: t}
		s.Cluster = nodetest.StartBed(t, testbed.Config{
			Nodes: nodes, OwnStore: nodes == 1, Settings: map[string]string{"offsets.topic.num.partitions": "1"},
			Adjust: func(id int32, cfg *node.Config) {
				cfg.HTTP = newPort(t, "127.0.0.1")
				for _, change := range changes {
					change(cfg)
				}
				s.ports.Store(id, cfg.HTTP)
			},
		})
		test(t, s)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// coordinator returns the node that has all the groups.
func (s *site) coordinator() int32 {
	s.Client(1).Do(&kmsg.FindCoordinatorRequest{CoordinatorKey: "g"})
	return s.Leader(meta.OffsetsTopic, 0)
}

// commit stores a group's offsets in partitions 0, 1 and so on.
func commit(t *testing.T, c *nodetest.Client, group, topic string, offsets ...int64) {
	t.Helper()
	req := &kmsg.OffsetCommitRequest{Version: 8, Group: group, Generation: -1, Topics: []kmsg.OffsetCommitRequestTopic{{Topic: topic}}}
	for i, offset := range offsets {
		req.Topics[0].Partitions = append(req.Topics[0].Partitions,
			kmsg.OffsetCommitRequestTopicPartition{Partition: int32(i), Offset: offset})
	}
	if code := c.Do(req).(*kmsg.OffsetCommitResponse).Topics[0].Partitions[0].ErrorCode; code != 0 {
		t.Fatalf("committing for %q: error %d", group, code)
	}
}

// as returns a new connection to node 1 under a client id.
func (s *site) as(clientID string) *nodetest.Client {
	c := s.Client(1)
	c.ClientID = clientID
	return c
}

// park leaves a fetch of some partitions waiting for a minute.
func (s *site) park(clientID, topic string, partitions int, minBytes int32) {
	req := nodetest.FetchRequest(topic, make([]int64, partitions)...)
	req.MinBytes, req.MaxWaitMillis = minBytes, 60_000
	s.as(clientID).Send(req)
	synctest.Wait()
}

// equal compares as JSON, so that a failure is readable and pointers are followed.
func equal(t *testing.T, what string, got, want any) {
	t.Helper()
	gotText, _ := json.Marshal(got)
	wantText, _ := json.Marshal(want)
	if string(gotText) != string(wantText) {
		t.Errorf("%s:\n got %s\nwant %s", what, gotText, wantText)
	}
}
