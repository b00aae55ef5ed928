package settings

import (
	"fmt"
	"math"
	"slices"
)

// Topic holds the typed values of the topic settings that have an effect.
type Topic struct {
	MaxMessageBytes      int
	MaxDecompressedBytes int // of one record
	MinInSyncReplicas    int // before it is capped at the replica count
	UncleanElection      bool
	FlushMessages        int64
	FlushMs              int64
	LogAppendTime        bool
	TimestampBeforeMaxMs int64
	TimestampAfterMaxMs  int64

	Compression                    string // "producer", "uncompressed" or a codec's name
	GzipLevel, LZ4Level, ZstdLevel int

	SegmentBytes, SegmentIndexBytes, IndexIntervalBytes int64
	SegmentMs, SegmentJitterMs                          int64

	Delete                      bool
	RetentionBytes, RetentionMs int64 // -1 is no limit

	Compact                                bool
	DeleteRetentionMs                      int64
	MinCompactionLagMs, MaxCompactionLagMs int64
	MinCleanableRatio                      float64
}

// check holds the rules that span several settings.
func (t *Topic) check() error {
	if t.MinCompactionLagMs > t.MaxCompactionLagMs {
		return fmt.Errorf("min.compaction.lag.ms would be %d, which is above max.compaction.lag.ms at %d",
			t.MinCompactionLagMs, t.MaxCompactionLagMs)
	}
	return nil
}

const (
	never    = "9223372036854775807"
	minuteMs = 60 * 1000
	hourMs   = 60 * minuteMs

	retentionMs = "retention.ms"

	noTiers = "Tiered storage is not supported."
)

func from(name string) []synonym { return []synonym{{name: name}} }

// topicSettings has every topic setting of Kafka 4.4. A row with several
// synonyms takes its default from theirs.
var topicSettings = []*setting{
	{name: "max.message.bytes", kind: integer, preset: "1048588", allow: atLeast(0), inherits: from("message.max.bytes"),
		doc:     "The maximum size of a record batch, after compression.",
		toTopic: func(t *Topic, v value) { t.MaxMessageBytes = v.int() }},
	{name: "max.decompressed.message.bytes", kind: integer, preset: "2147483639", allow: between(1, math.MaxInt32-8),
		inherits: from("max.decompressed.message.bytes"),
		doc:      "The maximum size of one record in a compressed batch, after decompression.",
		toTopic:  func(t *Topic, v value) { t.MaxDecompressedBytes = v.int() }},
	{name: "min.insync.replicas", kind: integer, preset: "2", allow: atLeast(1), capped: true, inherits: from("min.insync.replicas"),
		doc:     "The minimum ISR size at which a produce with acks=all is accepted. It is capped at the partition's replica count.",
		toTopic: func(t *Topic, v value) { t.MinInSyncReplicas = v.int() }},
	{name: "flush.messages", kind: long, preset: never, allow: atLeast(1), inherits: from("log.flush.interval.messages"),
		doc:     "If log.fsync.enable is false, a log is fsynced once it holds this many records that have not been fsynced.",
		toTopic: func(t *Topic, v value) { t.FlushMessages = v.number }},
	{name: "flush.ms", kind: long, allow: atLeast(0),
		inherits: []synonym{{name: "log.flush.interval.ms"}, {name: "log.flush.scheduler.interval.ms", preset: never}},
		doc:      "If log.fsync.enable is false, a record is fsynced this long after it is written, or at the next checkpoint if sooner.",
		toTopic:  func(t *Topic, v value) { t.FlushMs = v.number }},
	{name: "message.timestamp.type", kind: text, preset: "CreateTime", allow: oneOf("CreateTime", "LogAppendTime"),
		inherits: from("log.message.timestamp.type"),
		doc:      "Whether records keep the producer's timestamp (CreateTime) or get the broker's time (LogAppendTime).",
		toTopic:  func(t *Topic, v value) { t.LogAppendTime = v.text == "LogAppendTime" }},
	{name: "message.timestamp.before.max.ms", kind: long, preset: never, allow: atLeast(0),
		inherits: from("log.message.timestamp.before.max.ms"),
		doc:      "How far a producer's timestamp may lie behind the broker's clock.",
		toTopic:  func(t *Topic, v value) { t.TimestampBeforeMaxMs = v.number }},
	{name: "message.timestamp.after.max.ms", kind: long, preset: "3600000", allow: atLeast(0),
		inherits: from("log.message.timestamp.after.max.ms"),
		doc:      "How far a producer's timestamp may lie ahead of the broker's clock.",
		toTopic:  func(t *Topic, v value) { t.TimestampAfterMaxMs = v.number }},

	{name: "compression.type", kind: text, preset: "producer", allow: oneOf("producer", "uncompressed", "gzip", "snappy", "lz4", "zstd"),
		inherits: from("compression.type"),
		doc:      "The codec with which batches are stored. The value `producer` keeps the codec that the producer used.",
		toTopic:  func(t *Topic, v value) { t.Compression = v.text }},
	{name: "compression.gzip.level", kind: integer, preset: "-1", allow: automaticOr(between(1, 9)),
		inherits: from("compression.gzip.level"),
		doc:      "The level at which the broker compresses to gzip.",
		toTopic:  func(t *Topic, v value) { t.GzipLevel = v.int() }},
	{name: "compression.lz4.level", kind: integer, preset: "9", allow: between(1, 17), inherits: from("compression.lz4.level"),
		doc:     "The level at which the broker compresses to lz4.",
		toTopic: func(t *Topic, v value) { t.LZ4Level = v.int() }},
	{name: "compression.zstd.level", kind: integer, preset: "3", allow: between(-131072, 22), inherits: from("compression.zstd.level"),
		doc:     "The level at which the broker compresses to zstd.",
		toTopic: func(t *Topic, v value) { t.ZstdLevel = v.int() }},

	{name: "segment.bytes", kind: integer, preset: "1073741824", allow: atLeast(1 << 20), inherits: from("log.segment.bytes"),
		doc:     "The size at which a log rolls to a new segment.",
		toTopic: func(t *Topic, v value) { t.SegmentBytes = v.number }},
	// This row must follow that of segment.bytes, which it overwrites.
	{name: "internal.segment.bytes", kind: integer, allow: atLeast(1), hidden: true,
		doc:     "A replacement for segment.bytes that may be very small. It is meant for tests.",
		toTopic: func(t *Topic, v value) { t.SegmentBytes = v.number }},
	{name: "segment.ms", kind: long, allow: atLeast(1),
		inherits: []synonym{{name: "log.roll.ms"}, {"log.roll.hours", "168", hourMs}},
		doc:      "The age at which a log rolls to a new segment, even if the segment is not full.",
		toTopic:  func(t *Topic, v value) { t.SegmentMs = v.number }},
	{name: "segment.jitter.ms", kind: long, allow: atLeast(0),
		inherits: []synonym{{name: "log.roll.jitter.ms"}, {"log.roll.jitter.hours", "0", hourMs}},
		doc:      "The maximum random time that is subtracted from segment.ms, so that partitions do not all roll at once.",
		toTopic:  func(t *Topic, v value) { t.SegmentJitterMs = v.number }},
	{name: "segment.index.bytes", kind: integer, preset: "10485760", allow: atLeast(4), inherits: from("log.index.size.max.bytes"),
		doc:     "The size of a segment's index at which the log rolls to a new segment.",
		toTopic: func(t *Topic, v value) { t.SegmentIndexBytes = v.number }},
	{name: "index.interval.bytes", kind: integer, preset: "4096", allow: atLeast(0), inherits: from("log.index.interval.bytes"),
		doc:     "The number of bytes of batches between two entries of a segment's index.",
		toTopic: func(t *Topic, v value) { t.IndexIntervalBytes = v.number }},

	{name: "cleanup.policy", kind: list, preset: "delete", allow: anyOf("compact", "delete"), inherits: from("log.cleanup.policy"),
		doc: "Whether old segments are deleted (`delete`), compacted to each key's last record (`compact`), both or neither.",
		toTopic: func(t *Topic, v value) {
			t.Delete, t.Compact = slices.Contains(v.items, "delete"), slices.Contains(v.items, "compact")
		}},
	{name: retentionMs, kind: long, allow: atLeast(-1),
		inherits: []synonym{{name: "log.retention.ms"}, {"log.retention.minutes", "", minuteMs}, {"log.retention.hours", "168", hourMs}},
		doc: "How old a segment's newest record must be before the segment is deleted. A value of -1 means no limit. " +
			"The broker's default cannot be 0.",
		toTopic: func(t *Topic, v value) { t.RetentionMs = v.number }},
	{name: "retention.bytes", kind: long, preset: "-1", inherits: from("log.retention.bytes"),
		doc:     "A partition's oldest segment is deleted if at least this many bytes would remain. A value of -1 means no limit.",
		toTopic: func(t *Topic, v value) { t.RetentionBytes = max(v.number, -1) }},
	{name: "delete.retention.ms", kind: long, preset: "86400000", allow: atLeast(0), inherits: from("log.cleaner.delete.retention.ms"),
		doc:     "How long a tombstone is kept in a compacted topic after the first compaction that covers it.",
		toTopic: func(t *Topic, v value) { t.DeleteRetentionMs = v.number }},
	{name: "min.compaction.lag.ms", kind: long, preset: "0", allow: atLeast(0), inherits: from("log.cleaner.min.compaction.lag.ms"),
		doc:     "The minimum age that a record must have before it can be compacted away.",
		toTopic: func(t *Topic, v value) { t.MinCompactionLagMs = v.number }},
	{name: "max.compaction.lag.ms", kind: long, preset: never, allow: atLeast(1), inherits: from("log.cleaner.max.compaction.lag.ms"),
		doc:     "The age at which a record makes its log due for compaction, regardless of min.cleanable.dirty.ratio.",
		toTopic: func(t *Topic, v value) { t.MaxCompactionLagMs = v.number }},
	{name: "min.cleanable.dirty.ratio", kind: double, preset: "0.5", allow: fraction, inherits: from("log.cleaner.min.cleanable.ratio"),
		doc:     "The fraction of a log that must be uncompacted before the log is compacted again.",
		toTopic: func(t *Topic, v value) { t.MinCleanableRatio = v.ratio }},

	// Applications and tools set these, so they are accepted.
	{name: "file.delete.delay.ms", kind: long, preset: "60000", allow: atLeast(0), inherits: from("log.segment.delete.delay.ms"),
		doc: "A deleted segment's files are removed as soon as nothing is reading them."},
	{name: "preallocate", kind: boolean, preset: "false", inherits: from("log.preallocate"),
		doc: "Segment files are never preallocated: they grow as they are written."},
	{name: "unclean.leader.election.enable", kind: boolean, preset: "false", inherits: from("unclean.leader.election.enable"),
		doc:     "Whether a replica that may lack acknowledged records can be elected leader when no other replica is available.",
		toTopic: func(t *Topic, v value) { t.UncleanElection = v.on }},
	{name: "leader.replication.throttled.replicas", kind: list, allow: replicaList, doc: noThrottle},
	{name: "follower.replication.throttled.replicas", kind: list, allow: replicaList, doc: noThrottle},
	{name: "errors.deadletterqueue.group.enable", kind: boolean, preset: "false", doc: "Share groups are not supported."},
	{name: "remote.storage.enable", kind: boolean, preset: "false", allow: oneOf("false"), doc: noTiers},
	{name: "remote.log.copy.disable", kind: boolean, preset: "false", doc: noTiers},
	{name: "remote.log.delete.on.disable", kind: boolean, preset: "false", doc: noTiers},
	{name: "remote.copy.lag.bytes", kind: long, preset: "-1", allow: atLeast(-1),
		inherits: from("log.remote.copy.lag.bytes"), doc: noTiers},
	{name: "remote.copy.lag.ms", kind: long, preset: "0", allow: atLeast(-1), inherits: from("log.remote.copy.lag.ms"), doc: noTiers},
	{name: "local.retention.bytes", kind: long, preset: "-2", allow: atLeast(-2),
		inherits: from("log.local.retention.bytes"), doc: noTiers},
	{name: "local.retention.ms", kind: long, preset: "-2", allow: atLeast(-2), inherits: from("log.local.retention.ms"), doc: noTiers},
}
