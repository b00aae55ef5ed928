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
		doc:      "The length of a node's lease: how long it may be silent before others take its place.",
		toBroker: func(b *Broker, v value) { b.Cluster.SessionTimeout = v.duration(time.Millisecond) }},
	{name: "replica.lag.time.max.ms", kind: long, preset: "10000", allow: atLeast(1),
		doc:      "How long a follower may take to fetch a record before it leaves the in-sync set.",
		toBroker: func(b *Broker, v value) { b.Cluster.MaxReplicaLag = v.duration(time.Millisecond) }},
	{name: "replica.fetch.wait.max.ms", kind: integer, preset: "500", allow: atLeast(1),
		doc:      "How long a follower's fetch stays parked when there is nothing new.",
		toBroker: func(b *Broker, v value) { b.Cluster.ReplicaFetchWait = v.duration(time.Millisecond) }},
	{name: "replica.fetch.max.bytes", kind: integer, preset: "1048576", allow: atLeast(1),
		doc:      "Most bytes that a follower fetches from one partition at once, unless the first batch is larger.",
		toBroker: func(b *Broker, v value) { b.Cluster.ReplicaFetchPartitionBytes = v.int() }},
	{name: "replica.fetch.response.max.bytes", kind: integer, preset: "10485760", allow: atLeast(1),
		doc:      "Most bytes that a follower fetches from one leader at once, unless the first batch is larger.",
		toBroker: func(b *Broker, v value) { b.Cluster.ReplicaFetchBytes = v.int() }},
	{name: "auto.leader.rebalance.enable", kind: boolean, preset: "true",
		doc:      "Whether leadership returns to each partition's first replica once that is in sync.",
		toBroker: func(b *Broker, v value) { b.Cluster.RebalanceLeaders = v.on }},
	{name: "leader.imbalance.check.interval.seconds", kind: long, preset: "30", allow: atLeast(1),
		doc:      "How soon that happens.",
		toBroker: func(b *Broker, v value) { b.Cluster.RebalanceInterval = v.duration(time.Second) }},

	{name: "offsets.topic.replication.factor", kind: integer, preset: "3", allow: between(1, math.MaxInt16), capped: true,
		doc:      "Replicas of `__consumer_offsets`; capped at the number of nodes, and raised as nodes join.",
		toBroker: func(b *Broker, v value) { b.OffsetsTopic.Replicas = v.int() }},
	{name: "transaction.state.log.replication.factor", kind: integer, preset: "3", allow: between(1, math.MaxInt16), capped: true,
		doc:      "The same for `__transaction_state`.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.Replicas = v.int() }},
	{name: "transaction.state.log.min.isr", kind: integer, preset: "2", allow: atLeast(1), capped: true,
		doc:      "The min.insync.replicas of `__transaction_state`, when it is created.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.MinInSyncReplicas = v.int() }},
}
