package brokertest

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/settings"
)

// reachable returns the nodes that run and are not isolated.
func (c *Cluster) reachable() []*node.Node {
	return slices.DeleteFunc(c.running(), func(n *node.Node) bool { return slices.Contains(c.isolated, n.Settings.Broker().NodeID) })
}

// refresh has each reachable node apply all changes to the metadata so far.
func (c *Cluster) refresh() {
	c.t.Helper()
	for _, n := range c.reachable() {
		if err := n.Cluster.Refresh(context.Background()); err != nil {
			c.t.Fatalf("brokertest: %v", err)
		}
	}
}

func (c *Cluster) anyNode() *node.Node {
	c.t.Helper()
	nodes := c.reachable()
	if len(nodes) == 0 {
		c.t.Fatal("brokertest: every node is stopped or isolated")
	}
	return nodes[0]
}

// CreateTopic creates a topic that is ready on return, with a replica on each node,
// up to default.replication.factor. Each of its settings is "key=value", such as
// "cleanup.policy=compact".
func (c *Cluster) CreateTopic(name string, partitions int, topicSettings ...string) {
	c.t.Helper()
	want := controller.NewTopic{Name: name, Partitions: int32(min(max(partitions, 0), math.MaxInt32)), Replicas: -1}
	for _, setting := range topicSettings {
		key, value, ok := strings.Cut(setting, "=")
		if !ok {
			c.t.Fatalf("brokertest: a topic's setting is key=value, not %q", setting)
		}
		want.Settings = append(want.Settings, settings.Change{Name: key, Value: &value})
	}
	if err := c.anyNode().Controller.CreateTopics(context.Background(), []controller.NewTopic{want}, false)[0].Err; err != nil {
		c.t.Fatalf("brokertest: creating %s: %v", name, err)
	}
	c.refresh()
}

func (c *Cluster) partition(topic string, index int32) meta.Partition {
	c.t.Helper()
	c.refresh()
	t := c.anyNode().Cluster.Topic(topic)
	if t == nil || index < 0 || int(index) >= len(t.Partitions) {
		c.t.Fatalf("brokertest: there is no partition %d of %q", index, topic)
	}
	return t.Partitions[index]
}

// Leader returns the node that leads a partition. If that node was killed or
// isolated, it waits for the next leader.
func (c *Cluster) Leader(topic string, partition int32) (id int32) {
	c.t.Helper()
	c.await(fmt.Sprintf("a leader of %s-%d", topic, partition), func() bool {
		id = c.partition(topic, partition).Leader
		if id == meta.NoLeader || slices.Contains(c.isolated, id) || c.bed.Node(id) == nil {
			return false
		}
		p, err := c.bed.Node(id).Replicas.Topic(topic).Partition(partition)
		return err == nil && p.Leadership() != nil
	})
	return id
}

// MoveLeader makes one of a partition's replicas its leader, and its preferred one.
// It first waits for that replica to be in sync.
func (c *Cluster) MoveLeader(topic string, partition, to int32) {
	c.t.Helper()
	replicas := c.partition(topic, partition).Replicas
	if !slices.Contains(replicas, to) {
		c.t.Fatalf("brokertest: %s-%d is on nodes %v, not on %d", topic, partition, replicas, to)
	}
	if c.bed.Node(to) == nil || slices.Contains(c.isolated, to) {
		c.t.Fatalf("brokertest: node %d cannot lead %s-%d, since it is stopped or isolated", to, topic, partition)
	}
	c.await(fmt.Sprintf("node %d to be in sync on %s-%d", to, topic, partition), func() bool {
		return slices.Contains(c.partition(topic, partition).ISR, to)
	})
	ctx, admin, ref := context.Background(), c.anyNode().Controller, controller.PartitionRef{Topic: topic, Index: partition}
	move := controller.Move{PartitionRef: ref, Replicas: append([]int32{to}, meta.Except(replicas, to)...)}
	err := admin.Reassign(ctx, []controller.Move{move}, false)[0]
	if err == nil {
		var elections []controller.Election
		if elections, err = admin.ElectLeaders(ctx, []controller.PartitionRef{ref}, false); err == nil {
			err = elections[0].Err
		}
	}
	if leader := c.Leader(topic, partition); leader != to {
		err = cmp.Or(err, fmt.Errorf("node %d leads", leader))
		c.t.Fatalf("brokertest: moving the leader of %s-%d to node %d: %v", topic, partition, to, err)
	}
}
