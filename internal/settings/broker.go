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

// InternalTopic holds the settings with which a coordinator's topic is created.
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
		doc:      "The id of this node, which must be unique in its cluster.",
		toBroker: func(b *Broker, v value) { b.NodeID = int32(v.number) }},
	{name: brokerID, kind: integer, preset: "1", allow: atLeast(0),
		doc:      "An older name for node.id. If both are set, they must be equal.",
		toBroker: func(*Broker, value) {}}, // New copies it to node.id

	{name: "auto.create.topics.enable", kind: boolean, preset: "true",
		doc:      "Whether a topic is created when a client asks for its metadata and it does not exist.",
		toBroker: func(b *Broker, v value) { b.AutoCreateTopics = v.on }},
	{name: "delete.topic.enable", kind: boolean, preset: "true",
		doc:      "Whether clients may delete topics.",
		toBroker: func(b *Broker, v value) { b.DeleteTopics = v.on }},
	{name: "num.partitions", kind: integer, preset: "1", allow: atLeast(1),
		doc:      "The number of partitions of a new topic, if the request does not give one.",
		toBroker: func(b *Broker, v value) { b.NumPartitions = int32(v.number) }},
	{name: "default.replication.factor", kind: integer, preset: "3", allow: between(1, math.MaxInt16), capped: true,
		doc:      "The replication factor of a new topic, if the request does not give one. It is capped at the number of nodes.",
		toBroker: func(b *Broker, v value) { b.ReplicationFactor = v.int() }},
	{name: "max.request.partition.size.limit", kind: integer, preset: "2000", allow: atLeast(1),
		doc:      "The maximum number of partitions in one DescribeTopicPartitions response.",
		toBroker: func(b *Broker, v value) { b.DescribedPartitionMax = v.int() }},

	{name: "socket.request.max.bytes", kind: integer, preset: "104857600", allow: atLeast(1),
		doc:      "The maximum size of a request. A larger request closes its connection.",
		toBroker: func(b *Broker, v value) { b.SocketRequestMaxBytes = v.int() }},
	{name: "queued.max.request.bytes", kind: long, preset: "268435456",
		doc: "The memory that the requests of all connections may use together. A value of 0 or less means the default.",
		toBroker: func(b *Broker, v value) {
			b.QueuedMaxRequestBytes = v.int()
			if v.number <= 0 {
				b.QueuedMaxRequestBytes = defaultQueuedBytes
			}
		}},
	{name: "max.connections", kind: integer, preset: "20000", allow: atLeast(1),
		doc:      "The maximum number of client connections that may be open at once.",
		toBroker: func(b *Broker, v value) { b.MaxConnections = v.int() }},
	{name: "connections.max.idle.ms", kind: long, preset: "600000", allow: notZero,
		doc: "How long a connection may be idle before the broker closes it. A negative value means no limit.",
		toBroker: func(b *Broker, v value) {
			if v.number < 0 {
				v.number = math.MaxInt64
			}
			b.ConnectionsMaxIdle = v.duration(time.Millisecond)
		}},
	{name: "fetch.max.bytes", kind: integer, preset: "57671680", allow: atLeast(1024),
		doc:      "The maximum number of record bytes in a Fetch response. The first batch is returned even if it is larger.",
		toBroker: func(b *Broker, v value) { b.FetchMaxBytes = v.int() }},
	{name: "max.incremental.fetch.session.cache.slots", kind: integer, preset: "1000", allow: atLeast(0),
		doc:      "The maximum number of incremental fetch sessions that this node keeps.",
		toBroker: func(b *Broker, v value) { b.FetchSessionSlots = v.int() }},
	{name: "quota.window.size.seconds", kind: integer, preset: "1", allow: atLeast(1),
		doc:      "The length of each of the windows over which client quotas are measured.",
		toBroker: func(b *Broker, v value) { b.QuotaWindow = v.duration(time.Second) }},
	{name: "quota.window.num", kind: integer, preset: "11", allow: atLeast(1),
		doc:      "The number of quota windows. A client that has been idle may use the quota of all but one of them in a burst.",
		toBroker: func(b *Broker, v value) { b.QuotaWindows = v.int() }},

	{name: "log.fsync.enable", kind: boolean, preset: "true",
		doc:      "Whether records are fsynced before they are acknowledged or served. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Fsync = v.on }},
	{name: "log.disk.reserve.bytes", kind: long, preset: "134217728", allow: atLeast(0),
		doc: "Produce requests are refused while the logs' volume has less than this much free space. " +
			"The reserve is capped at a quarter of the volume. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.DiskReserveBytes = v.number }},
	{name: "log.flush.offset.checkpoint.interval.ms", kind: integer, preset: "5000", allow: atLeast(1),
		doc:      "How often each log's recovery point is recorded. After a crash, the log is scanned from that point.",
		toBroker: func(b *Broker, v value) { b.CheckpointInterval = v.duration(time.Millisecond) }},
	{name: "log.retention.check.interval.ms", kind: long, preset: "300000", allow: atLeast(1),
		doc:      "How often logs are checked for segments past their retention.",
		toBroker: func(b *Broker, v value) { b.RetentionCheckInterval = v.duration(time.Millisecond) }},
	{name: "log.cleaner.enable", kind: boolean, preset: "true",
		doc:      "Whether this node compacts logs. If it does not, `__consumer_offsets` and `__transaction_state` grow for ever.",
		toBroker: func(b *Broker, v value) { b.NoCompaction = !v.on }},
	{name: "log.cleaner.backoff.ms", kind: long, preset: "15000", allow: atLeast(0), dynamic: true,
		doc:      "How often logs are checked for records to compact.",
		toBroker: func(b *Broker, v value) { b.CleanerBackoff = max(v.duration(time.Millisecond), time.Millisecond) }},
	{name: "log.cleaner.dedupe.buffer.size", kind: long, preset: "134217728", allow: atLeast(1 << 20),
		doc:      "The maximum memory for compaction's map of keys, at 24 bytes a key. More keys make it read the log more often.",
		toBroker: func(b *Broker, v value) { b.CleanerBufferBytes = v.int() }},
	{name: "producer.id.expiration.ms", kind: integer, preset: "86400000", allow: atLeast(1), dynamic: true,
		doc:      "How long a partition remembers an idempotent producer after that producer's last batch.",
		toBroker: func(b *Broker, v value) { b.ProducerIDExpiration = v.duration(time.Millisecond) }},
	{name: "producer.id.max.count", kind: integer, preset: "1000000", allow: atLeast(1),
		doc: "The maximum number of idempotent producers that this node remembers. " +
			"A producer counts once for each partition that it writes to. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.MaxProducers = v.int() }},

	{name: "offsets.topic.num.partitions", kind: integer, preset: "50", allow: between(1, maxInternalPartitions),
		doc:      "The number of partitions with which `__consumer_offsets` is created.",
		toBroker: func(b *Broker, v value) { b.OffsetsTopic.Partitions = int32(v.number) }},
	{name: "offsets.topic.segment.bytes", kind: integer, preset: "104857600", allow: atLeast(1 << 20),
		doc:      "The segment.bytes with which `__consumer_offsets` is created.",
		toBroker: func(b *Broker, v value) { b.OffsetsTopic.SegmentBytes = v.int() }},
	{name: "transaction.state.log.num.partitions", kind: integer, preset: "50", allow: between(1, maxInternalPartitions),
		doc:      "The number of partitions with which `__transaction_state` is created.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.Partitions = int32(v.number) }},
	{name: "transaction.state.log.segment.bytes", kind: integer, preset: "104857600", allow: atLeast(1 << 20),
		doc:      "The segment.bytes with which `__transaction_state` is created.",
		toBroker: func(b *Broker, v value) { b.TransactionsTopic.SegmentBytes = v.int() }},

	{name: "group.min.session.timeout.ms", kind: integer, preset: "6000", allow: atLeast(1),
		doc:      "The shortest session timeout that a group member may ask for.",
		toBroker: func(b *Broker, v value) { b.Groups.MinSessionTimeout = v.duration(time.Millisecond) }},
	{name: "group.max.session.timeout.ms", kind: integer, preset: "1800000", allow: atLeast(1),
		doc:      "The longest session timeout that a group member may ask for.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxSessionTimeout = v.duration(time.Millisecond) }},
	{name: "group.initial.rebalance.delay.ms", kind: integer, preset: "0", allow: atLeast(0),
		doc:      "How long the first rebalance of an empty group waits for more members to join.",
		toBroker: func(b *Broker, v value) { b.Groups.InitialRebalanceDelay = v.duration(time.Millisecond) }},
	{name: "group.max.size", kind: integer, preset: "10000", allow: atLeast(1),
		doc:      "The maximum number of members in one consumer group.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxMembers = v.int() }},
	{name: "group.max.count.per.partition", kind: integer, preset: "10000", allow: atLeast(1),
		doc:      "The maximum number of groups in one partition of `__consumer_offsets`. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxPerPartition = v.int() }},
	{name: "group.offsets.max.bytes", kind: long, preset: "536870912", allow: atLeast(1),
		doc:      "The maximum memory for the committed offsets of all groups on this node. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxOffsetBytes = v.int() }},
	{name: "offset.metadata.max.bytes", kind: integer, preset: "4096", allow: atLeast(0),
		doc:      "The maximum length of the metadata that is committed with an offset. As in Kafka, it counts characters.",
		toBroker: func(b *Broker, v value) { b.Groups.MaxOffsetMetadata = v.int() }},
	{name: "offsets.retention.minutes", kind: integer, preset: "10080", allow: atLeast(1),
		doc:      "How long a group's committed offsets for a topic are kept after the group has stopped consuming that topic.",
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
		doc:      "The maximum number of transactional ids in one partition of `__transaction_state`. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Transactions.MaxIDsPerPartition = v.int() }},

	// Tools read or set these, so they are accepted.
	{name: "broker.rack", kind: text, doc: "Replicas are placed without regard to racks."},
	{name: "transaction.abort.timed.out.transaction.cleanup.interval.ms", kind: integer, preset: "10000", allow: atLeast(1),
		doc: ownTimers},
	{name: "transaction.remove.expired.transaction.cleanup.interval.ms", kind: integer, preset: "3600000", allow: atLeast(1),
		doc: ownTimers},
	{name: "background.threads", kind: integer, preset: "10", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.io.threads", kind: integer, preset: "8", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.network.threads", kind: integer, preset: "3", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.recovery.threads.per.data.dir", kind: integer, preset: "2", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "num.replica.fetchers", kind: integer, preset: "1", allow: atLeast(1), dynamic: true, doc: noThreads},
	{name: "log.cleaner.threads", kind: integer, preset: "1", allow: atLeast(0), dynamic: true, doc: noThreads,
		allowNew: atLeast(1).advising("log.cleaner.enable=false turns compaction off")},
	{name: "socket.receive.buffer.bytes", kind: integer, preset: "102400", doc: systemBuffers},
	{name: "socket.send.buffer.bytes", kind: integer, preset: "102400", doc: systemBuffers},
	{name: "leader.replication.throttled.rate", kind: long, allow: atLeast(0), dynamic: true, hidden: true, doc: noThrottle},
	{name: "follower.replication.throttled.rate", kind: long, allow: atLeast(0), dynamic: true, hidden: true, doc: noThrottle},
}

const (
	noThreads     = "The broker has no thread pools to size."
	systemBuffers = "The operating system sizes socket buffers."
	ownTimers     = "Each transactional id has its own timer, so there is no periodic check."
	noThrottle    = "Replication is not throttled."
)

// Schedule holds the settings of scheduled delivery.
type Schedule struct {
	MaxDelayMs int64
	MaxPending int64 // in one partition
}

// centuryMs keeps the sum of a time and a delay far from overflow.
const centuryMs = 36_525 * 24 * hourMs

var scheduleSettings = []*setting{
	{name: "schedule.max.delay.ms", kind: long, preset: "34560000000", allow: between(0, centuryMs), dynamic: true,
		doc:      "How far in the future a record may be scheduled. The default is 400 days. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Schedule.MaxDelayMs = v.number }},
	{name: "schedule.max.pending.records", kind: long, preset: "50000000", allow: atLeast(0), dynamic: true,
		doc:      "The maximum number of scheduled records that may be pending in one partition. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Schedule.MaxPending = v.number }},
}

// Scrub holds the settings of the background check of all stored bytes.
type Scrub struct {
	Interval       time.Duration
	BytesPerSecond int64
}

var scrubSettings = []*setting{
	{name: "log.scrub.interval.ms", kind: long, preset: "604800000", allow: atLeast(1),
		doc:      "The pause between two passes of the scrub, which reads all logs to find damage. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Scrub.Interval = v.duration(time.Millisecond) }},
	{name: "log.scrub.bytes.per.second", kind: long, preset: "16777216", allow: atLeast(0),
		doc:      "How fast the scrub reads the logs to find damage. A value of 0 turns the scrub off. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Scrub.BytesPerSecond = v.number }},
}
