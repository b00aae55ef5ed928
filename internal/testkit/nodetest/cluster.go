package nodetest

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// patience is how long Await waits. In a synctest bubble that takes no real time.
const patience = 2 * time.Minute

// A Cluster is a set of running nodes, numbered from 1. The embedded testbed.Bed injects faults.
type Cluster struct {
	*testbed.Bed

	t   testing.TB
	log Buffer
}

// StartCluster starts nodes on empty disks. Each setting is "key=value". The
// coordinators' topics have 3 partitions unless a setting says otherwise.
func StartCluster(t testing.TB, nodes int, settings ...string) *Cluster {
	t.Helper()
	return StartBed(t, testbed.Config{Nodes: nodes, Settings: parseSettings(settings)})
}

// StartBed is StartCluster with a full testbed.Config, of which only Logger is ignored.
func StartBed(t testing.TB, cfg testbed.Config) *Cluster {
	t.Helper()
	c := &Cluster{t: t}
	settings := map[string]string{"offsets.topic.num.partitions": "3", "transaction.state.log.num.partitions": "3"}
	maps.Copy(settings, cfg.Settings)
	cfg.Settings, cfg.Logger = settings, slog.New(slog.NewTextHandler(&c.log, nil))
	var err error
	if c.Bed, err = testbed.Start(context.Background(), cfg); err != nil {
		t.Fatalf("%v\n%s", err, c.Log())
	}
	t.Cleanup(func() {
		c.Close()
		c.log.report(t)
	})
	return c
}

// Log returns what the nodes have logged. Each line says "at=ID".
func (c *Cluster) Log() string { return c.log.String() }

// Stop stops nodes cleanly.
func (c *Cluster) Stop(ids ...int32) {
	c.t.Helper()
	if err := c.Bed.Stop(ids...); err != nil {
		c.t.Fatal(err)
	}
}

// Restart starts nodes on their existing disks, after stopping those that are running.
func (c *Cluster) Restart(ids ...int32) {
	c.t.Helper()
	if err := c.Bed.Restart(context.Background(), ids...); err != nil {
		c.t.Fatal(err)
	}
	if view := c.View(); view != nil {
		_ = view.Refresh(context.Background()) // so that State shows the effects of the new registrations
	}
}

// Add starts one more node, and returns its id.
func (c *Cluster) Add() int32 {
	c.t.Helper()
	id, err := c.Bed.Add(context.Background())
	if err != nil {
		c.t.Fatal(err)
	}
	return id
}

// Client returns a new connection to a node.
func (c *Cluster) Client(id int32) *Client {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := c.Dial(ctx, "tcp", c.Addr(id))
	if err != nil {
		c.t.Fatal(err)
	}
	return NewClient(c.t, conn)
}

// Await waits until done returns true, and returns how long that took.
func (c *Cluster) Await(what string, done func() bool) time.Duration {
	c.t.Helper()
	start := time.Now()
	for !done() {
		waited := time.Since(start)
		if waited > patience {
			c.t.Fatalf("waited %v for %s", patience, what)
		}
		time.Sleep(min(time.Millisecond+waited/8, 50*time.Millisecond))
	}
	return time.Since(start)
}

// State returns a partition's metadata as a healthy node sees it. The result has no replicas and no leader if
// the partition does not exist, or no node is healthy.
func (c *Cluster) State(topic string, partition int32) meta.Partition {
	return stateIn(c.View(), topic, partition)
}

func stateIn(view *meta.Cluster, topic string, partition int32) meta.Partition {
	if view != nil {
		if t := view.Topic(topic); t != nil && int(partition) < len(t.Partitions) {
			return t.Partitions[partition]
		}
	}
	return meta.Partition{Leadership: meta.Leadership{Leader: meta.NoLeader}}
}

// Leader waits until a running node that is not in except leads the partition and knows that it does. It
// returns that node's id.
func (c *Cluster) Leader(topic string, partition int32, except ...int32) (leader int32) {
	c.t.Helper()
	c.Await("a leader of "+topic, func() bool {
		state := c.State(topic, partition)
		if leader = state.Leader; leader == meta.NoLeader || slices.Contains(except, leader) {
			return false
		}
		n := c.Node(leader)
		return n != nil && stateIn(n.Cluster, topic, partition).LeaderEpoch == state.LeaderEpoch &&
			n.Cluster.Refresh(context.Background()) == nil && stateIn(n.Cluster, topic, partition).Leader == leader
	})
	return leader
}

// AtLeader returns a new connection to a partition's Leader.
func (c *Cluster) AtLeader(topic string, partition int32) *Client {
	c.t.Helper()
	return c.Client(c.Leader(topic, partition))
}

// Followers returns a partition's replicas other than its Leader.
func (c *Cluster) Followers(topic string, partition int32) []int32 {
	c.t.Helper()
	leader := c.Leader(topic, partition)
	return meta.Except(c.State(topic, partition).Replicas, leader)
}

// AwaitInSync waits until the ISR is exactly these nodes, in any order, and all of them are verified.
func (c *Cluster) AwaitInSync(topic string, partition int32, ids ...int32) time.Duration {
	c.t.Helper()
	return c.Await("the in-sync replicas of "+topic, func() bool {
		state := c.State(topic, partition)
		return len(state.ISR) == len(ids) && meta.Except(ids, state.Verified(state.ISR)...) == nil
	})
}

// CreateTopicOn creates a topic with one partition on these nodes, of which the
// first leads. Each setting is "key=value".
func (c *Cluster) CreateTopicOn(name string, replicas []int32, settings ...string) (id [16]byte) {
	c.t.Helper()
	return c.Client(replicas[0]).create(kmsg.CreateTopicsRequestTopic{
		Topic: name, NumPartitions: -1, ReplicationFactor: -1,
		ReplicaAssignment: []kmsg.CreateTopicsRequestTopicReplicaAssignment{{Replicas: replicas}},
	}, settings)
}

func parseSettings(settings []string) map[string]string {
	parsed := map[string]string{}
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		parsed[key] = value
	}
	return parsed
}
