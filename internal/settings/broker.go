package settings

import (
	"math"
	"slices"
	"time"
)

// Broker holds the typed values of the broker settings that have an effect.
type Broker struct {
	NodeID int32

	AutoCreateTopics      bool
	DeleteTopics          bool
	NumPartitions         int32
	ReplicationFactor     int // before it is capped at the node count
	DescribedPartitionMax int

	SocketRequestMaxBytes int
	QueuedMaxRequestBytes int
	MaxConnections        int
	ConnectionsMaxIdle    time.Duration
	FetchMaxBytes         int
	FetchSessionSlots     int
	QuotaWindow           time.Duration
	QuotaWindows          int

	Fsync                  bool
	DiskReserveBytes       int64
	CheckpointInterval     time.Duration
	RetentionCheckInterval time.Duration
	NoCompaction           bool
	CleanerBackoff         time.Duration
	CleanerBufferBytes     int
	ProducerIDExpiration   time.Duration
	MaxProducers           int

	OffsetsTopic      InternalTopic
	TransactionsTopic InternalTopic
	Connections       Connections
	Groups            Groups
	Transactions      Transactions
	Cluster           Cluster
	Scrub             Scrub
	Security          Security
	Schedule          Schedule
}

// InternalTopic is the shape in which a coordinator's topic is created.
type InternalTopic struct {
	Partitions        int32
	SegmentBytes      int
	Replicas          int // before it is capped at the node count
	MinInSyncReplicas int // 0 to follow min.insync.replicas
}

// Groups holds the settings of the group coordinator.
type Groups struct {
	MinSessionTimeout     time.Duration
	MaxSessionTimeout     time.Duration
	InitialRebalanceDelay time.Duration
	MaxMembers            int
	MaxPerPartition       int
	MaxOffsetBytes        int
	MaxOffsetMetadata     int // in UTF-16 units
	OffsetRetention       time.Duration
	OffsetCheckInterval   time.Duration
}

// Transactions holds the settings of the transaction coordinator.
type Transactions struct {
	MaxTimeout         time.Duration
	IDExpiration       time.Duration
	MaxIDsPerPartition int
}

const (
	nodeID   = "node.id"
	brokerID = "broker.id"

	defaultQueuedBytes    = 256 << 20
	maxInternalPartitions = 10_000
)

func (v value) int() int { return int(min(v.number, math.MaxInt)) }

// duration reads v as a count of units. It stops at a century, which leaves
// room to add the result to a time.
func (v value) duration(unit time.Duration) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(v.number, int64(century/unit))) * unit
}

// nodeSettings are the broker's settings, other than its defaults for topics.
var nodeSettings = slices.Concat(generalSettings, connectionSettings, clusterSettings, securitySettings, scheduleSettings, scrubSettings)

var generalSettings = []*setting{
	{name: nodeID, kind: integer, preset: "1", allow: atLeast(0),
		doc:      "This node's id in its cluster.",
		toBroker: func(b *Broker, v value) { b.NodeID = int32(v.number) }},
	{name: brokerID, kind: integer, preset: "1", allow: atLeast(0),
		doc:      "An older name for node.id.",
		toBroker: func(*Broker, value) {}}, // New copies it to node.id

	{name: "auto.create.topics.enable", kind: boolean, preset: "true",
		doc:      "Whether a client that asks about an unknown topic may thereby create it.",
		toBroker: func(b *Broker, v value) { b.AutoCreateTopics = v.on }},
	{name: "delete.topic.enable", kind: boolean, preset: "true",
		doc:      "Whether topics may be deleted.",
		toBroker: func(b *Broker, v value) { b.DeleteTopics = v.on }},
	{name: "num.partitions", kind: integer, preset: "1", allow: atLeast(1),
		doc:      "Partitions of a new topic whose creator gives no count.",
		toBroker: func(b *Broker, v value) { b.NumPartitions = int32(v.number) }},
	{name: "default.replication.factor", kind: integer, preset: "3", allow: between(1, math.MaxInt16), capped: true,
		doc:      "Replicas of a new topic whose creator gives no count; capped at the number of nodes.",
		toBroker: func(b *Broker, v value) { b.ReplicationFactor = v.int() }},
	{name: "max.request.partition.size.limit", kind: integer, preset: "2000", allow: atLeast(1),
		doc:      "Most partitions in one page of DescribeTopicPartitions.",
		toBroker: func(b *Broker, v value) { b.DescribedPartitionMax = v.int() }},

	{name: "socket.request.max.bytes", kind: integer, preset: "104857600", allow: atLeast(1),
		doc:      "The largest request. A larger one closes its connection.",
		toBroker: func(b *Broker, v value) { b.SocketRequestMaxBytes = v.int() }},
	{name: "queued.max.request.bytes", kind: long, preset: "268435456",
		doc: "Memory for the requests of all connections together; 0 or less means the default.",
		toBroker: func(b *Broker, v value) {
			b.QueuedMaxRequestBytes = v.int()
			if v.number <= 0 {
				b.QueuedMaxRequestBytes = defaultQueuedBytes
			}
		}},
	{name: "max.connections", kind: integer, preset: "20000", allow: atLeast(1),
		doc:      "Most client connections open at once.",
		toBroker: func(b *Broker, v value) { b.MaxConnections = v.int() }},
	{name: "connections.max.idle.ms", kind: long, preset: "600000", allow: notZero,
		doc: "How long a connection may stay silent before it is closed; -1 is for ever.",
		toBroker: func(b *Broker, v value) {
			if v.number < 0 {
				v.number = math.MaxInt64
			}
			b.ConnectionsMaxIdle = v.duration(time.Millisecond)
		}},
	{name: "fetch.max.bytes", kind: integer, preset: "57671680", allow: atLeast(1024),
		doc:      "Most record bytes in the answer to one fetch, unless its first batch is larger.",
		toBroker: func(b *Broker, v value) { b.FetchMaxBytes = v.int() }},
	{name: "max.incremental.fetch.session.cache.slots", kind: integer, preset: "1000", allow: atLeast(0),
		doc:      "Most fetch sessions kept at once.",
		toBroker: func(b *Broker, v value) { b.FetchSessionSlots = v.int() }},
	{name: "quota.window.size.seconds", kind: integer, preset: "1", allow: atLeast(1),
		doc:      "The length of one quota window.",
		toBroker: func(b *Broker, v value) { b.QuotaWindow = v.duration(time.Second) }},
	{name: "quota.window.num", kind: integer, preset: "11", allow: atLeast(1),
		doc:      "A rested client may use this many windows' worth of its quota at once, less one.",
		toBroker: func(b *Broker, v value) { b.QuotaWindows = v.int() }},

	{name: "log.fsync.enable", kind: boolean, preset: "true",
		doc:      "Whether records are fsynced before they are acknowledged or served. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Fsync = v.on }},
	{name: "log.disk.reserve.bytes", kind: long, preset: "134217728", allow: atLeast(0),
		doc:      "Produces are refused once the logs' volume has less than this free, or less than a quarter of its size if that is smaller. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.DiskReserveBytes = v.number }},
	{name: "log.flush.offset.checkpoint.interval.ms", kind: integer, preset: "5000", allow: atLeast(1),
		doc:      "How often recovery points are recorded. A start after a crash scans what came later.",
		toBroker: func(b *Broker, v value) { b.CheckpointInterval = v.duration(time.Millisecond) }},
	{name: "log.retention.check.interval.ms", kind: long, preset: "300000", allow: atLeast(1),
		doc:      "How often logs are checked for segments past their retention.",
		toBroker: func(b *Broker, v value) { b.RetentionCheckInterval = v.duration(time.Millisecond) }},
	{name: "log.cleaner.enable", kind: boolean, preset: "true",
		doc:      "Whether this node compacts at all. Without it, the coordinators' topics grow for ever too.",
		toBroker: func(b *Broker, v value) { b.NoCompaction = !v.on }},
	{name: "log.cleaner.backoff.ms", kind: long, preset: "15000", allow: atLeast(0), dynamic: true,
		doc:      "How often logs are checked for records to compact.",
		toBroker: func(b *Broker, v value) { b.CleanerBackoff = max(v.duration(time.Millisecond), time.Millisecond) }},
	{name: "log.cleaner.dedupe.buffer.size", kind: long, preset: "134217728", allow: atLeast(1 << 20),
		doc:      "Most memory for the keys of the log that is being compacted.",
		toBroker: func(b *Broker, v value) { b.CleanerBufferBytes = v.int() }},
	{name: "producer.id.expiration.ms", kind: integer, preset: "86400000", allow: atLeast(1), dynamic: true,
		doc:      "How long a partition remembers an idempotent producer after its last batch.",
		toBroker: func(b *Broker, v value) { b.ProducerIDExpiration = v.duration(time.Millisecond) }},
	{name: "producer.id.max.count", kind: integer, preset: "1000000", allow: atLeast(1),
		doc:      "Most idempotent producers that one node remembers, each counted once for each partition that it writes to. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.MaxProducers = v.int() }},

	{name: "offsets.topic.num.partitions", kind: integer, preset: "50", allow: between(1, maxInternalPartitions),
		doc:      "Partitions of `__consumer_offsets`, when it is created.",
		toBroker: func(b *Broker, v value) { b.OffsetsTopic.Partitions = int32(v.number) }},
	{name: "offsets.topic.segment.bytes", kind: integer, preset: "104857600", allow: atLeast(1 << 20),
		doc:      "The segment size of `__consumer_offsets`, when it is created.",
		toBroker: func(b *Broker, v value) { b.OffsetsTopic.SegmentBytes = v.int() }},
	{name: "transaction.state.log.num.partitions", kind: integer, preset: "50", allow: between(1, maxInternalPartitions),
		doc:      "Partitions of `__transaction_state`, when it is created.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.Partitions = int32(v.number) }},
	{name: "transaction.state.log.segment.bytes", kind: integer, preset: "104857600", allow: atLeast(1 << 20),
		doc:      "The segment size of `__transaction_state`, when it is created.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.SegmentBytes = v.int() }},

	{name: "group.min.session.timeout.ms", kind: integer, preset: "6000", allow: atLeast(1),
		doc:      "The shortest session timeout that a group member may ask for.",
		toBroker: func(b *Broker, v value) { b.Groups.MinSessionTimeout = v.duration(time.Millisecond) }},
	{name: "group.max.session.timeout.ms", kind: integer, preset: "1800000", allow: atLeast(1),
		doc:      "The longest session timeout that a group member may ask for.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxSessionTimeout = v.duration(time.Millisecond) }},
	{name: "group.initial.rebalance.delay.ms", kind: integer, preset: "0", allow: atLeast(0),
		doc:      "How long an empty group waits for more members after its first has joined.",
		toBroker: func(b *Broker, v value) { b.Groups.InitialRebalanceDelay = v.duration(time.Millisecond) }},
	{name: "group.max.size", kind: integer, preset: "10000", allow: atLeast(1),
		doc:      "Most members in one group.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxMembers = v.int() }},
	{name: "group.max.count.per.partition", kind: integer, preset: "10000", allow: atLeast(1),
		doc:      "Most groups in one partition of `__consumer_offsets`. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxPerPartition = v.int() }},
	{name: "group.offsets.max.bytes", kind: long, preset: "536870912", allow: atLeast(1),
		doc:      "Memory for the committed offsets of all groups on one node. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxOffsetBytes = v.int() }},
	{name: "offset.metadata.max.bytes", kind: integer, preset: "4096", allow: atLeast(0),
		doc:      "The longest text that may be committed with an offset; as in Kafka, it counts characters.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxOffsetMetadata = v.int() }},
	{name: "offsets.retention.minutes", kind: integer, preset: "10080", allow: atLeast(1),
		doc:      "How long offsets are kept once their group no longer reads their topic.",
		toBroker: func(b *Broker, v value) { b.Groups.OffsetRetention = v.duration(time.Minute) }},
	{name: "offsets.retention.check.interval.ms", kind: long, preset: "600000", allow: atLeast(1),
		doc:      "How often expired offsets and unused groups are removed.",
		toBroker: func(b *Broker, v value) { b.Groups.OffsetCheckInterval = v.duration(time.Millisecond) }},

	{name: "transaction.max.timeout.ms", kind: integer, preset: "900000", allow: atLeast(1),
		doc:      "The longest transaction timeout that a producer may ask for.",
		toBroker: func(b *Broker, v value) { b.Transactions.MaxTimeout = v.duration(time.Millisecond) }},
	{name: "transactional.id.expiration.ms", kind: integer, preset: "604800000", allow: atLeast(1),
		doc:      "How long a transactional id with no open transaction is remembered.",
		toBroker: func(b *Broker, v value) { b.Transactions.IDExpiration = v.duration(time.Millisecond) }},
	{name: "transactional.id.max.count.per.partition", kind: integer, preset: "20000", allow: atLeast(1),
		doc:      "Most transactional ids in one partition of `__transaction_state`. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Transactions.MaxIDsPerPartition = v.int() }},

	// Tools read or set these, so they are accepted.
	{name: "broker.rack", kind: text, doc: "Placement ignores racks."},
	{name: "transaction.abort.timed.out.transaction.cleanup.interval.ms", kind: integer, preset: "10000", allow: atLeast(1), doc: ownTimers},
	{name: "transaction.remove.expired.transaction.cleanup.interval.ms", kind: integer, preset: "3600000", allow: atLeast(1), doc: ownTimers},
	{name: "background.threads", kind: integer, preset: "10", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.io.threads", kind: integer, preset: "8", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.network.threads", kind: integer, preset: "3", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.recovery.threads.per.data.dir", kind: integer, preset: "2", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.replica.fetchers", kind: integer, preset: "1", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "log.cleaner.threads", kind: integer, preset: "1", allow: atLeast(0), allowNew: atLeast(1).advising("log.cleaner.enable=false turns compaction off"),
		dynamic: true, doc: noThreads},
	{name: "socket.receive.buffer.bytes", kind: integer, preset: "102400", doc: systemBuffers},
	{name: "socket.send.buffer.bytes", kind: integer, preset: "102400", doc: systemBuffers},
	{name: "leader.replication.throttled.rate", kind: long, allow: atLeast(0), dynamic: true, hidden: true, doc: noThrottle},
	{name: "follower.replication.throttled.rate", kind: long, allow: atLeast(0), dynamic: true, hidden: true, doc: noThrottle},
}

const (
	noThreads     = "There are no thread pools to size."
	systemBuffers = "The operating system sizes socket buffers."
	ownTimers     = "Each transactional id has a timer of its own."
	noThrottle    = "Replication is not throttled."
)
