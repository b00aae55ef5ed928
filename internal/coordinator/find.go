// Package coordinator is the shell that the group and transaction coordinators
// share: which partition of an internal topic owns a key, and one shard for each
// partition that this node leads, which loads a state machine from the log and
// gives it a lock, a clock, timers and durable writes. It may import replica and
// the packages below it.
//
// Shards.mu and Shard.lock are never held together. Shard.lock is taken before any
// lock of replica or meta, and is not held while a purgatory is called.
package coordinator

import (
	"context"
	"math"
	"strconv"
	"unicode/utf16"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
)

// PartitionOf returns which of count partitions owns key. Tools work this out
// for themselves, so it is Kafka's rule: Java's hash of the UTF-16 string.
func PartitionOf(key string, count int) int32 {
	var hash int32
	for _, r := range key {
		if utf16.RuneLen(r) == 2 {
			var high rune
			high, r = utf16.EncodeRune(r)
			hash = 31*hash + high
		}
		hash = 31*hash + r
	}
	if hash == math.MinInt32 {
		return 0
	}
	return max(hash, -hash) % int32(count)
}

// CreateTopic creates meta.OffsetsTopic or meta.TransactionsTopic, unless it exists.
func CreateTopic(ctx context.Context, c *controller.Controller, broker *settings.Broker, name string) error {
	shape, overrides := broker.OffsetsTopic, map[string]string{"cleanup.policy": "compact", "compression.type": "producer"}
	if name == meta.TransactionsTopic {
		shape = broker.TransactionsTopic
		overrides["compression.type"], overrides["unclean.leader.election.enable"] = "uncompressed", "false"
	}
	if shape.MinInSyncReplicas > 0 {
		overrides["min.insync.replicas"] = strconv.Itoa(shape.MinInSyncReplicas)
	}
	overrides["segment.bytes"] = strconv.Itoa(shape.SegmentBytes)
	if err := c.CreateInternal(ctx, name, shape, overrides); err != nil {
		return errcode.Errorf(kerr.CoordinatorNotAvailable, "%w", err)
	}
	return nil
}

// Find returns the node that coordinates key, which is kept in the named topic.
func Find(cluster *meta.Cluster, name, key string) (meta.Node, error) {
	if topic := cluster.Topic(name); topic != nil {
		leader := topic.Partitions[PartitionOf(key, len(topic.Partitions))].Leader
		if node, ok := cluster.Node(leader); ok && cluster.Registration(leader).Epoch != 0 {
			return node, nil
		}
	}
	return meta.Node{}, errcode.Errorf(kerr.CoordinatorNotAvailable, "no node leads this key's partition of %s", name)
}
