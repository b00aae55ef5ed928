// Package brokertest starts a Kafka-compatible broker, or a replicated cluster of
// them, for one Go test. It is the broker that `pawl serve` runs, with its disks and
// its metadata in memory.
//
//	c := brokertest.Start(t)
//	client, err := kgo.NewClient(kgo.SeedBrokers(c.Addrs()...))
//
// Clusters share nothing, so tests may run in parallel. With [NoSockets] a cluster
// works in a [testing/synctest] bubble, where timeouts and delays pass in an instant.
package brokertest

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// patience is how long a method waits for the cluster before it fails the test.
const patience = time.Minute

// A Cluster is one or more running nodes, numbered from 1. Apart from Dial and
// DialTLS, its methods fail the test rather than return errors, so call them from the
// test's own goroutine.
type Cluster struct {
	t        testing.TB
	bed      *testbed.Bed
	tls      *tls.Config // nil without TLS
	faults   faults
	isolated []int32
}

// Start returns a cluster that answers requests. It is stopped when the test ends,
// and if the test has failed, the end of its log is shown.
func Start(t testing.TB, opts ...Option) *Cluster {
	t.Helper()
	cfg := config{nodes: 1, settings: map[string]string{}}
	for _, opt := range opts {
		opt.apply(&cfg)
	}
	if cfg.nodes < 1 || cfg.nodes > maxNodes {
		t.Fatalf("brokertest: a cluster has 1 to %d nodes, not %d", maxNodes, cfg.nodes)
	}
	c, log := &Cluster{t: t}, new(logTail)
	c.faults.closed = make(chan struct{})
	c.tls = cfg.secure(t)

	var err error
	c.bed, err = testbed.Start(context.Background(), testbed.Config{
		Nodes: cfg.nodes, OwnStore: cfg.nodes == 1, Sockets: !cfg.noSockets, Settings: cfg.settings,
		Logger: slog.New(slog.NewTextHandler(log, nil)),
		Adjust: func(id int32, cfg *node.Config) {
			cfg.FakeTime, cfg.DiskNeverFills = true, true
			cfg.WrapHandler = func(next wire.Handler) wire.Handler { return &interceptor{next, &c.faults, id} }
		},
	})
	if err != nil {
		t.Fatalf("brokertest: %v", err)
	}
	t.Cleanup(func() {
		close(c.faults.closed)
		c.bed.Close()
		if text := log.String(); t.Failed() && text != "" {
			t.Logf("brokertest: the nodes logged:\n%s", text)
		}
	})
	c.refresh()
	return c
}

func (c *Cluster) running() (nodes []*node.Node) {
	for _, id := range c.bed.IDs() {
		if n := c.bed.Node(id); n != nil {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// Addrs returns the nodes' addresses, for a client's seed brokers: that of node 1
// first. A node keeps its address when it restarts.
func (c *Cluster) Addrs() []string { return c.bed.Addrs() }

// Dial connects to the node with this address, without a socket. Its signature is
// that of a client's dialer. With [NoSockets] it is the only way in. Across a cut it
// gives up after 10 seconds.
func (c *Cluster) Dial(ctx context.Context, network, addr string) (net.Conn, error) {
	// Clients leave the timeout to a dialer that they are given.
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return c.bed.Dial(ctx, network, addr)
}

// Advance moves forward the wall clock by which scheduled records fall due. It has
// no effect on timeouts.
func (c *Cluster) Advance(d time.Duration) {
	c.t.Helper()
	if d < 0 {
		c.t.Fatalf("brokertest: the clock cannot advance by %v", d)
	}
	c.bed.MoveClock(d, c.bed.IDs()...)
	for _, n := range c.running() {
		n.Schedules.ClockMoved()
	}
}

func (c *Cluster) checkNode(id int32) {
	c.t.Helper()
	if ids := c.bed.IDs(); !slices.Contains(ids, id) {
		c.t.Fatalf("brokertest: there is no node %d, only %v", id, ids)
	}
}

// await lets time pass until done returns true.
func (c *Cluster) await(what string, done func() bool) {
	c.t.Helper()
	for began := time.Now(); !done(); {
		waited := time.Since(began)
		if waited > patience {
			c.t.Fatalf("brokertest: waited %v for %s", patience, what)
		}
		time.Sleep(min(100*time.Microsecond+waited/8, 20*time.Millisecond))
	}
}
