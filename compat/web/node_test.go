package web

import (
	"context"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

const patience = time.Minute

func TestMain(m *testing.M) { pawl.Main(m) }

// A node is a `pawl serve` that keeps its ports across restarts.
type node struct {
	t           *testing.T
	kafka, http string
	dir         string
	flags       []string
	process     *process.Process
}

// startNodes runs one node, or a cluster, until the test ends.
func startNodes(t *testing.T, count int, flags ...string) []*node {
	t.Helper()
	nodes, peers := make([]*node, count), make([]string, count)
	for i := range peers {
		peers[i] = fmt.Sprintf("%d=%s", i+1, pawl.FreeAddr(t))
	}
	for i := range nodes {
		n := &node{t: t, kafka: pawl.FreeAddr(t), http: pawl.FreeAddr(t), dir: t.TempDir()}
		n.flags = append(n.flags, flags...)
		if count > 1 {
			n.flags = append(n.flags, "--node-id", fmt.Sprint(i+1), "--peers", strings.Join(peers, ","))
		}
		n.launch()
		t.Cleanup(func() {
			n.process.Kill()
			if t.Failed() {
				t.Logf("node %d's log ends:\n%s", i+1, n.process.Tail())
			}
		})
		nodes[i] = n
	}
	for _, n := range nodes {
		if _, err := n.process.AwaitOutput(regexp.MustCompile(`(?m)^Kafka: `), patience); err != nil {
			t.Fatalf("starting pawl: %v", err)
		}
	}
	return nodes
}

func (n *node) launch() {
	n.t.Helper()
	args := append([]string{"serve", "--data", filepath.Join(n.dir, "data"), "--listen", n.kafka, "--http", n.http}, n.flags...)
	p, err := process.Start(pawl.Command(args...), filepath.Join(n.dir, "pawl.log"))
	if err != nil {
		n.t.Fatal(err)
	}
	n.process = p
}

func (n *node) client(id string, options ...kgo.Opt) *kgo.Client {
	n.t.Helper()
	client, err := kgo.NewClient(append(options, kgo.SeedBrokers(n.kafka), kgo.ClientID(id), kgo.WithContext(n.t.Context()))...)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(client.Close)
	return client
}

func (n *node) createTopic(name string, partitions int32) {
	n.t.Helper()
	req := kmsg.NewPtrCreateTopicsRequest()
	req.Topics = []kmsg.CreateTopicsRequestTopic{{Topic: name, NumPartitions: partitions, ReplicationFactor: -1}}
	resp, err := req.RequestWith(n.t.Context(), n.client("admin"))
	if err == nil {
		err = kerr.ErrorForCode(resp.Topics[0].ErrorCode)
	}
	if err != nil {
		n.t.Fatalf("creating %s: %v", name, err)
	}
}

func (n *node) produce(records ...*kgo.Record) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	if err := n.client("producer").ProduceSync(ctx, records...).FirstErr(); err != nil {
		n.t.Fatal(err)
	}
}

func later(topic, value string, delay time.Duration) *kgo.Record {
	return &kgo.Record{
		Topic: "__scheduled." + topic, Value: []byte(value),
		Headers: []kgo.RecordHeader{{Key: "deliver-after", Value: []byte(delay.String())}},
	}
}
