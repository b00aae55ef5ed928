package settings

import (
	"cmp"
	"errors"
	"math"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
)

type values = map[string]string

func mustNew(t *testing.T, static values) *Set {
	t.Helper()
	set, err := New(static)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func TestDefaultsAreKafkasExceptWhereDocumented(t *testing.T) {
	set := mustNew(t, nil)
	broker := Broker{
		NodeID: 1, AutoCreateTopics: true, DeleteTopics: true, NumPartitions: 1, ReplicationFactor: 3, DescribedPartitionMax: 2000,
		SocketRequestMaxBytes: 100 << 20, QueuedMaxRequestBytes: 256 << 20, MaxConnections: 20_000, ConnectionsMaxIdle: 10 * time.Minute,
		FetchMaxBytes: 55 << 20, FetchSessionSlots: 1000, QuotaWindow: time.Second, QuotaWindows: 11,
		Fsync: true, DiskReserveBytes: 128 << 20, CheckpointInterval: 5 * time.Second,
		RetentionCheckInterval: 5 * time.Minute, CleanerBackoff: 15 * time.Second,
		MaxProducers: 1_000_000, CleanerBufferBytes: 128 << 20, ProducerIDExpiration: 24 * time.Hour,
		OffsetsTopic: InternalTopic{50, 100 << 20, 3, 0}, TransactionsTopic: InternalTopic{50, 100 << 20, 3, 2},
		Cluster: Cluster{
			SessionTimeout: 3 * time.Second, MaxReplicaLag: 10 * time.Second, ReplicaFetchWait: 500 * time.Millisecond,
			ReplicaFetchPartitionBytes: 1 << 20, ReplicaFetchBytes: 10 << 20, RebalanceLeaders: true, RebalanceInterval: 30 * time.Second,
		},
		Security: set.Broker().Security, Schedule: set.Broker().Schedule, // these have tests of their own
		Transactions: Transactions{MaxTimeout: 15 * time.Minute, IDExpiration: 7 * 24 * time.Hour, MaxIDsPerPartition: 20_000},
		Scrub:        Scrub{Interval: 7 * 24 * time.Hour, BytesPerSecond: 16 << 20},
		Connections:  Connections{MaxPerAddress: math.MaxInt32},
		Groups: Groups{
			MinSessionTimeout: 6 * time.Second, MaxSessionTimeout: 30 * time.Minute, MaxMembers: 10_000, MaxPerPartition: 10_000,
			MaxOffsetBytes: 512 << 20, MaxOffsetMetadata: 4096, OffsetRetention: 7 * 24 * time.Hour, OffsetCheckInterval: 10 * time.Minute,
		},
	}
	if got := *set.Broker(); !reflect.DeepEqual(got, broker) {
		t.Errorf("broker:\n got %+v\nwant %+v", got, broker)
	}
	topic := Topic{
		MaxMessageBytes: 1<<20 + 12, MaxDecompressedBytes: math.MaxInt32 - 8, MinInSyncReplicas: 2,
		FlushMessages: math.MaxInt64, FlushMs: math.MaxInt64,
		TimestampBeforeMaxMs: math.MaxInt64, TimestampAfterMaxMs: hourMs, Compression: "producer", GzipLevel: -1, LZ4Level: 9, ZstdLevel: 3,
		SegmentBytes: 1 << 30, SegmentIndexBytes: 10 << 20, IndexIntervalBytes: 4096, SegmentMs: 168 * hourMs,
		Delete: true, RetentionBytes: -1, RetentionMs: 168 * hourMs,
		DeleteRetentionMs: 24 * hourMs, MaxCompactionLagMs: math.MaxInt64, MinCleanableRatio: 0.5,
	}
	if got := *set.Topic(nil); got != topic {
		t.Errorf("topic:\n got %+v\nwant %+v", got, topic)
	}
}

var leansOnAnother = regexp.MustCompile(`^(The same|Its?|Those|That|These)\b|that (happens|listener)\.`)

func TestTablesHaveDistinctNamesValidDefaultsAndDocs(t *testing.T) {
	if len(brokerByName) != len(brokerSettings) || len(topicByName) != len(topicSettings) {
		t.Error("a name is used twice")
	}
	for _, s := range slices.Concat(brokerSettings, topicSettings) {
		if _, err := s.parse(s.preset); s.preset != "" && err != nil {
			t.Error(err)
		}
		// A client is sent each description alone, so it cannot lean on its neighbour in the table.
		if doc := cmp.Or(s.defaultFor, s).doc; !strings.HasSuffix(doc, ".") || leansOnAnother.MatchString(doc) {
			t.Errorf("the description of %s does not stand alone: %q", s.name, doc)
		}
	}
}

func TestASettingHasAnEffectExactlyIfItIsDocumentedSo(t *testing.T) {
	base := mustNew(t, nil)
	tries := []string{"true", "false", "0.25", "7", "7777777", "gzip", "compact", "LogAppendTime", "host:7"}
	for _, s := range slices.Concat(brokerSettings, topicSettings) {
		if slices.Contains(securitySettings, s) {
			continue // most need others beside them, so security_test.go tries these
		}
		changed := slices.ContainsFunc(tries, func(try string) bool {
			if topicByName[s.name] == s {
				return *base.Topic(values{s.name: try}) != *base.Topic(nil)
			}
			set, err := New(values{s.name: try})
			return err == nil && (!reflect.DeepEqual(set.Broker(), base.Broker()) || *set.Topic(nil) != *base.Topic(nil))
		})
		if changed == strings.HasPrefix(docs[s], "No effect") {
			t.Errorf("%s changes a value: %t; its doc: %s", s.name, changed, docs[s])
		}
	}
}

func TestBadStaticSettingsAreNamed(t *testing.T) {
	for want, static := range map[string]values{
		`"num.partition" is not a broker setting`:           {"num.partition": "1"},
		"on a broker, use log.retention.ms":                 {"retention.ms": "1"},
		`num.partitions cannot be "0": it must be at least`: {"num.partitions": "0"},
		`node.id cannot be "": it must be a whole number`:   {"node.id": ""},
		"fits in 32 bits":                                 {"message.max.bytes": "2147483648"},
		`log.fsync.enable cannot be "yes"`:                {"log.fsync.enable": "yes"},
		`log.cleaner.min.cleanable.ratio cannot be "NaN"`: {"log.cleaner.min.cleanable.ratio": "NaN"},
		"any of compact and delete":                       {"log.cleanup.policy": "compact,,delete"},
		"broker.id is 2 but node.id is 3":                 {"broker.id": "2", "node.id": "3"},
		"the value of broker.rack is 257 bytes":           {"broker.rack": strings.Repeat("r", 257)},
		"min.compaction.lag.ms would be 2, which is above m": {"log.cleaner.min.compaction.lag.ms": "2",
			"log.cleaner.max.compaction.lag.ms": "1"},
	} {
		if _, err := New(static); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", static, err, want)
		}
	}
}

func TestSpecialValuesAreUsable(t *testing.T) {
	b := mustNew(t, values{
		"broker.id": " 4 ", "queued.max.request.bytes": "-1", "connections.max.idle.ms": "-1", "delete.topic.enable": "FALSE",
		"log.cleaner.backoff.ms": "0", "log.retention.check.interval.ms": never,
	}).Broker()
	const decade = 10 * 365 * 24 * time.Hour
	if b.NodeID != 4 || b.QueuedMaxRequestBytes != 256<<20 || b.DeleteTopics ||
		b.ConnectionsMaxIdle < decade || b.RetentionCheckInterval < decade || b.CleanerBackoff <= 0 {
		t.Errorf("got %+v", b)
	}
}

func TestTheNearestSourceWinsAndThenTheFinestUnit(t *testing.T) {
	ms := func(n string) values { return values{"log.retention.ms": n} }
	hours := values{"log.retention.hours": "2"}
	for _, c := range []struct {
		static, all, node, topic values
		want                     int64
	}{
		{static: hours, want: 2 * hourMs},
		{static: values{"log.retention.hours": "-1"}, want: -1},
		{static: values{"log.retention.hours": "2", "log.retention.minutes": "3"}, want: 3 * minuteMs},
		{static: values{"log.retention.minutes": "3", "log.retention.ms": "4"}, want: 4},
		{static: ms("4"), all: ms("5"), want: 5},
		{static: ms("4"), all: ms("5"), node: ms("6"), want: 6},
		{static: ms("4"), all: ms("5"), node: ms("6"), topic: values{"retention.ms": "7"}, want: 7},
		// What another version stored, and this one would refuse, is passed over.
		{static: ms("4"), all: hours, node: ms("soon"), topic: values{"retention.ms": "-2", "novel": "1"}, want: 4},
	} {
		set := mustNew(t, c.static)
		before := set.Topic(nil)
		held := *before
		set.SetDynamic(c.all, c.node)
		if got := set.Topic(c.topic).RetentionMs; got != c.want || *before != held {
			t.Errorf("%+v: got %d; values given out earlier stayed: %t", c, got, *before == held)
		}
	}
}

func TestListsAreEditedFromTheirDefault(t *testing.T) {
	set := mustNew(t, nil)
	var overrides values
	for _, step := range []struct {
		op              Op
		operand, want   string
		delete, compact bool
	}{
		{Append, "compact", "delete,compact", true, true},
		{Append, "compact, delete", "delete,compact", true, true},
		{Subtract, "delete,absent", "compact", false, true},
		{Subtract, "compact", "", false, false},
		{Delete, "", "", true, false},
	} {
		var err error
		overrides, err = set.ChangeTopic(overrides, []Change{{"cleanup.policy", step.op, &step.operand}})
		topic := set.Topic(overrides)
		if err != nil || overrides["cleanup.policy"] != step.want || topic.Delete != step.delete || topic.Compact != step.compact {
			t.Fatalf("%+v: got %v, %v", step, overrides, err)
		}
	}
}

func TestBadTopicChangesAreRefused(t *testing.T) {
	set := mustNew(t, values{"log.cleaner.max.compaction.lag.ms": "10"})
	const throttled = "leader.replication.throttled.replicas"
	pairs := strings.Repeat("1:2,", 8000)
	for _, change := range []Change{
		{"novel", Assign, new("1")},
		{"retention.ms", Assign, nil},
		{"retention.ms", Append, new("1")},
		{"segment.bytes", Assign, new("1048575")},
		{"compression.gzip.level", Assign, new("0")},
		{"compression.type", Assign, new("GZIP")},
		{"min.cleanable.dirty.ratio", Assign, new("1.01")},
		{"min.compaction.lag.ms", Assign, new("11")},
		{"remote.storage.enable", Assign, new("true")},
		{"cleanup.policy", Append, new("keep")},
		{"cleanup.policy", Append, new("")},
		{throttled, Assign, new("*,1:2")},
		{throttled, Assign, new("1:2:3")},
		{throttled, Assign, new("1")},
		{throttled, Assign, new(pairs + pairs)},
		{throttled, Subtract, new(pairs + pairs)},
	} {
		if _, err := set.ChangeTopic(nil, []Change{change}); !errors.Is(err, kerr.InvalidConfig) ||
			!strings.Contains(err.Error(), change.Name) {
			t.Errorf("%s, operation %d: got %v", change.Name, change.Op, err)
		}
	}
	if _, err := set.ChangeTopic(nil, []Change{{throttled, Assign, &pairs}}); err != nil {
		t.Errorf("a long list of replicas: %v", err)
	}
}

func TestDescriptionsFollowKafkasForm(t *testing.T) {
	set := mustNew(t, values{"log.retention.hours": "1", "log.roll.hours": "2"})
	set.SetDynamic(values{"log.roll.ms": " 5"}, values{"log.roll.ms": "6"})
	overrides := values{"segment.ms": "+07", "min.cleanable.dirty.ratio": "1"}
	topic, created, node := set.DescribeTopic(overrides, 1), set.DescribeNewTopic(overrides, 3), set.DescribeNode(2)
	for _, c := range []struct {
		entries     []Entry
		name, value string
		source      Source
		synonyms    []Synonym
	}{
		{topic, "segment.ms", "7", fromTopic, []Synonym{
			{"segment.ms", "7", fromTopic}, {"log.roll.ms", "6", fromThisNode}, {"log.roll.ms", " 5", fromAllNodes},
			{"log.roll.hours", "2", fromStatic}, {"log.roll.hours", "168", FromDefault},
		}},
		{topic, "min.cleanable.dirty.ratio", "1.0", fromTopic, []Synonym{
			{"min.cleanable.dirty.ratio", "1.0", fromTopic}, {"log.cleaner.min.cleanable.ratio", "0.5", FromDefault},
		}},
		{topic, "retention.ms", "3600000", FromDefault, nil},
		{topic, "min.insync.replicas", "1", FromDefault, []Synonym{{"min.insync.replicas", "1", FromDefault}}},
		{topic, "leader.replication.throttled.replicas", "", FromDefault, nil},
		{created, "retention.ms", "3600000", fromStatic, nil},
		{created, "segment.ms", "+07", fromTopic, nil},
		{created, "min.insync.replicas", "2", FromDefault, nil},
		{node, "default.replication.factor", "2", FromDefault, []Synonym{{"default.replication.factor", "2", FromDefault}}},
		{node, "log.roll.hours", "2", fromStatic, []Synonym{{"log.roll.hours", "2", fromStatic}, {"log.roll.hours", "168", FromDefault}}},
		{set.DescribeAllNodes(), "log.roll.ms", " 5", fromAllNodes, []Synonym{{"log.roll.ms", " 5", fromAllNodes}}},
	} {
		e := c.entries[slices.IndexFunc(c.entries, func(e Entry) bool { return e.Name == c.name })]
		if *e.Value != c.value || e.Source != c.source || !reflect.DeepEqual(e.Synonyms, c.synonyms) {
			t.Errorf("%s is %q: %+v; want %q from %d, %v", c.name, *e.Value, e, c.value, c.source, c.synonyms)
		}
	}
}

func TestHiddenSettingsAreDescribedOnlyWhereSet(t *testing.T) {
	set, tiny := mustNew(t, nil), values{"internal.segment.bytes": "100", "segment.bytes": "2000000"}
	if with, without := set.DescribeTopic(tiny, 1), set.DescribeTopic(nil, 1); len(with) != len(without)+1 {
		t.Errorf("%d entries with it, %d without", len(with), len(without))
	}
	if got := set.Topic(tiny).SegmentBytes; got != 100 {
		t.Errorf("segments of %d bytes, want 100", got)
	}
}

func TestDoublesAreWrittenAsJavaWritesThem(t *testing.T) {
	for f, want := range map[float64]string{0: "0.0", 1: "1.0", 0.001: "0.001", 0.0001: "1.0E-4", 1.25e-10: "1.25E-10", 1e7: "1.0E7"} {
		if got := formatDouble(f); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
