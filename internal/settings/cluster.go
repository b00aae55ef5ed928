package settings

import (
	"math"
	"time"
)

// Cluster holds the settings of replication and elections.
type Cluster struct {
	SessionTimeout time.Duration
	MaxReplicaLag  time.Duration

	ReplicaFetchWait           time.Duration
	ReplicaFetchPartitionBytes int
	ReplicaFetchBytes          int

	RebalanceLeaders  bool
	RebalanceInterval time.Duration
}

var clusterSettings = []*setting{
	{name: "broker.session.timeout.ms", kind: integer, preset: "3000", allow: atLeast(2000),
		doc:      "How long a node may go without renewing its lease before it counts as down and other nodes take over its partitions.",
		toBroker: func(b *Broker, v value) { b.Cluster.SessionTimeout = v.duration(time.Millisecond) }},
	{name: "replica.lag.time.max.ms", kind: long, preset: "10000", allow: atLeast(1),
		doc:      "How long a follower may lag behind the leader's log end before it is removed from the ISR.",
		toBroker: func(b *Broker, v value) { b.Cluster.MaxReplicaLag = v.duration(time.Millisecond) }},
	{name: "replica.fetch.wait.max.ms", kind: integer, preset: "500", allow: atLeast(1),
		doc:      "How long the leader holds a follower's fetch when it has no new records to return.",
		toBroker: func(b *Broker, v value) { b.Cluster.ReplicaFetchWait = v.duration(time.Millisecond) }},
	{name: "replica.fetch.max.bytes", kind: integer, preset: "1048576", allow: atLeast(1),
		doc:      "The maximum bytes per partition in a follower's fetch. The first batch is returned even if it is larger.",
		toBroker: func(b *Broker, v value) { b.Cluster.ReplicaFetchPartitionBytes = v.int() }},
	{name: "replica.fetch.response.max.bytes", kind: integer, preset: "10485760", allow: atLeast(1),
		doc:      "The maximum bytes in the whole response to a follower's fetch. The first batch is returned even if it is larger.",
		toBroker: func(b *Broker, v value) { b.Cluster.ReplicaFetchBytes = v.int() }},
	{name: "auto.leader.rebalance.enable", kind: boolean, preset: "true",
		doc:      "Whether leadership moves back to each partition's preferred (first) replica once that replica is in the ISR.",
		toBroker: func(b *Broker, v value) { b.Cluster.RebalanceLeaders = v.on }},
	{name: "leader.imbalance.check.interval.seconds", kind: long, preset: "30", allow: atLeast(1),
		doc: "How long the controller waits before it moves leadership back to preferred replicas, if " +
			"auto.leader.rebalance.enable is true.",
		toBroker: func(b *Broker, v value) { b.Cluster.RebalanceInterval = v.duration(time.Second) }},

	{name: "offsets.topic.replication.factor", kind: integer, preset: "3", allow: between(1, math.MaxInt16), capped: true,
		doc:      "The replication factor of `__consumer_offsets`. It is capped at the number of nodes, and rises as nodes join.",
		toBroker: func(b *Broker, v value) { b.OffsetsTopic.Replicas = v.int() }},
	{name: "transaction.state.log.replication.factor", kind: integer, preset: "3", allow: between(1, math.MaxInt16), capped: true,
		doc:      "The replication factor of `__transaction_state`. It is capped at the number of nodes, and rises as nodes join.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.Replicas = v.int() }},
	{name: "transaction.state.log.min.isr", kind: integer, preset: "2", allow: atLeast(1), capped: true,
		doc:      "The min.insync.replicas with which `__transaction_state` is created.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.MinInSyncReplicas = v.int() }},
}
