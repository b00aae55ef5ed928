package replica

import (
	"math"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

func logConfig(topic *settings.Topic, broker *settings.Broker) commitlog.Config {
	return commitlog.Config{
		SegmentBytes:         topic.SegmentBytes,
		SegmentIndexBytes:    topic.SegmentIndexBytes,
		IndexIntervalBytes:   topic.IndexIntervalBytes,
		SegmentMs:            topic.SegmentMs,
		SegmentJitterMs:      topic.SegmentJitterMs,
		RetentionBytes:       topic.RetentionBytes,
		RetentionMs:          topic.RetentionMs,
		DeleteRetentionMs:    topic.DeleteRetentionMs,
		MinCompactionLagMs:   topic.MinCompactionLagMs,
		MaxCompactionLagMs:   topic.MaxCompactionLagMs,
		ProducerExpirationMs: broker.ProducerIDExpiration.Milliseconds(),
		TimestampAfterMaxMs:  max(topic.TimestampAfterMaxMs, clock.Tolerance.Milliseconds()),
		MinCleanableRatio:    topic.MinCleanableRatio,
		Delete:               topic.Delete,
		Compact:              topic.Compact,
		FlushMessages:        topic.FlushMessages,
		AlwaysSync:           fsyncs(topic, broker),
	}
}

func topicCodec(topic *settings.Topic) batch.Codec {
	switch topic.Compression {
	case "uncompressed":
		return batch.None
	case "gzip":
		return batch.Gzip
	case "snappy":
		return batch.Snappy
	case "lz4":
		return batch.LZ4
	case "zstd":
		return batch.Zstd
	}
	return batch.AsProduced
}

// batchRules allows the timestamps that suit either the node's time or its wall clock.
// While those differ, there is no telling with which the producers agree.
func batchRules(topic *settings.Topic, produceVersion int16, now, wall int64) batch.Rules {
	widen := func(limitMs, byMs int64) int64 { return limitMs + min(max(byMs, 0), math.MaxInt64-limitMs) }
	return batch.Rules{
		ProduceVersion:             produceVersion,
		MaxBytes:                   topic.MaxMessageBytes,
		MaxDecompressedRecordBytes: topic.MaxDecompressedBytes,
		Codec:                      topicCodec(topic),
		GzipLevel:                  topic.GzipLevel,
		LZ4Level:                   topic.LZ4Level,
		ZstdLevel:                  topic.ZstdLevel,
		RequireKeys:                topic.Compact,
		LogAppendTime:              topic.LogAppendTime,
		TimestampBeforeMaxMs:       widen(topic.TimestampBeforeMaxMs, now-wall),
		TimestampAfterMaxMs:        widen(topic.TimestampAfterMaxMs, wall-now),
		Now:                        now,
	}
}

func fsyncs(topic *settings.Topic, broker *settings.Broker) bool {
	return broker.Fsync || topic.FlushMessages == 1 || topic.FlushMs == 0
}
