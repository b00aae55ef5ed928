package suite

import (
	"fmt"
	"slices"
)

var (
	pawlSynced    = Contender{"pawl", "Pawl, fsync", Pawl, false}
	pawlUnsynced  = Contender{"pawl-nosync", "Pawl, no fsync", Pawl, false}
	kafkaUnsynced = Contender{"kafka", "Kafka, no fsync", Peer, true}
	kafkaSynced   = Contender{"kafka-fsync", "Kafka, fsync", Peer, true}
	bareLoop      = Contender{"bare", "Bare loop", Control, false}
	brokertest    = Contender{"brokertest", "brokertest", Pawl, false}
	kfake         = Contender{"kfake", "kfake", Peer, false}
)

// Fsyncs says whether a broker fsyncs before it acknowledges.
func (c Contender) Fsyncs() bool { return c == pawlSynced || c == kafkaSynced }

// A Load is the work of a row whose contenders are brokers.
type Load struct {
	Nodes, Partitions     int
	Connections, InFlight int
	RecordBytes           int
	RequestBytes          int    // of values; 0 is one record
	MB                    int    // the most that one measurement produces, or how much a log is filled with
	Codec                 string // of a whole client's batches, by Kafka's name; "" is the client's default
	Client                string // Java or Librdkafka, if the load needs another program; "" is Go
	TLS                   bool   // whole clients connect over TLS
	Seconds               int    // of a measurement, if it is not the workload's usual
}

// These are the values of Load.Client. The librdkafka client is kcat.
const (
	Java       = "java"
	Librdkafka = "librdkafka"
)

func (l Load) through(client string) Load {
	l.Client = client
	return l
}

// Percentiles are those that a latency row records.
var Percentiles = []float64{50, 75, 90, 95, 98, 99, 99.5, 99.8, 99.9}

// PercentileMetric names one of the Percentiles.
func PercentileMetric(p float64) string { return fmt.Sprintf("p%g_ms", p) }

// batched is what a client sends when it has a backlog. A measurement and its lead-in stay within one segment
// and the page cache, so that only an fsync waits for the disk.
func batched(recordBytes, partitions int) Load {
	return Load{Nodes: 1, Partitions: partitions, Connections: 2, InFlight: 5, RecordBytes: recordBytes, RequestBytes: 800_000, MB: 900}
}

func singles(partitions int) Load {
	return Load{Nodes: 1, Partitions: partitions, Connections: 100, InFlight: 1, RecordBytes: 100, MB: 900}
}

// events is four applications that each send 1,000 records, wait for them all, and send again.
func events(codec string) Load {
	return Load{Nodes: 1, Partitions: 12, Connections: 4, InFlight: 1000, RecordBytes: 130, Codec: codec}
}

func commits() Load { return Load{Nodes: 1, Partitions: 12, Connections: 16} }

func relayed(nodes int) Load {
	return Load{Nodes: nodes, Partitions: nodes, Connections: 12, InFlight: 1, RecordBytes: 100}
}

func crowded(connections int) Load {
	return Load{Nodes: 1, Partitions: 10, Connections: connections, RecordBytes: 100}
}

func oneEach(partitions int) Load {
	return Load{Nodes: 1, Partitions: partitions, Connections: 1, InFlight: 1, RecordBytes: 100, RequestBytes: 100}
}

func (l Load) holding(mb int) Load {
	l.MB = mb
	return l
}

// sustained is long enough for the kernel to write back what a broker has not fsynced.
func (l Load) sustained() Load {
	l.Seconds, l.MB = 30, 45_000
	return l
}

func (l Load) onThreeNodes() Load {
	l.Nodes, l.Connections = 3, max(l.Connections, 3)
	return l
}

// KafkaWarmUp returns the two loads that warm up a new Kafka. The first shows the JVM's compilers the paths
// that the second does not take, so that compiled code is not thrown away later.
func KafkaWarmUp(nodes int) (first, then Row) {
	first = brokerRow("produce", "warm-up", batched(1000, 6).holding(100), kafkaSynced)
	first.Load.Nodes = nodes
	return first, brokerRow("latency", "warm-up", relayed(nodes), kafkaUnsynced)
}

// latencyRepeats is high because one pause of the machine decides a run's p99.
const latencyRepeats = 11

func brokerRow(workload, suffix string, l Load, contenders ...Contender) Row {
	row := newRow(workload, suffix, 0, 5, contenders...)
	row.Load = l
	return row
}

func (r Row) repeated(repeats int) Row {
	r.Repeats = repeats
	return r
}

var (
	unsynced = []Contender{pawlUnsynced, kafkaUnsynced}
	synced   = []Contender{pawlSynced, kafkaSynced}
	defaults = []Contender{pawlSynced, kafkaUnsynced}
	allFour  = slices.Concat(unsynced, synced)
	withBare = slices.Concat(unsynced, []Contender{bareLoop})
	allFive  = slices.Concat(withBare, synced)
	// Pawl with fsync, its default, also runs at the rate chosen for Kafka's default.
	atUnsyncedRate = slices.Concat(unsynced, []Contender{pawlSynced})
)

var (
	small1    = brokerRow("produce", "100B-1p", batched(100, 1), withBare...)
	small100  = brokerRow("produce", "100B-100p", batched(100, 100), unsynced...)
	large1    = brokerRow("produce", "1KB-1p", batched(1000, 1), allFive...)
	large100  = brokerRow("produce", "1KB-100p", batched(1000, 100), allFive...)
	single1   = brokerRow("produce", "single-1p", singles(1), allFive...)
	single100 = brokerRow("produce", "single-100p", singles(100), allFour...)

	lz4Events  = brokerRow("events", "lz4", events("lz4"), allFour...)
	zstdEvents = brokerRow("events", "zstd", events("zstd"), allFour...)
	committing = brokerRow("commits", "", commits(), allFour...)

	sustainedEvents = brokerRow("events", "lz4-30s", events("lz4").sustained(), defaults...).repeated(2)
	sustained1      = brokerRow("produce", "1KB-1p-30s", batched(1000, 1).sustained(), defaults...).repeated(2)
	sustained100    = brokerRow("produce", "1KB-100p-30s", batched(1000, 100).sustained(), defaults...).repeated(2)

	consume1   = brokerRow("consume", "1p", batched(1000, 1).holding(200), unsynced...)
	consume100 = brokerRow("consume", "100p", batched(1000, 100).holding(200), unsynced...)

	latency       = brokerRow("latency", "nosync", relayed(1), atUnsyncedRate...).repeated(latencyRepeats)
	latencySynced = brokerRow("latency", "fsync", relayed(1), synced...).repeated(latencyRepeats)

	parked1k  = brokerRow("parked", "1k", crowded(1000), pawlSynced)
	parked10k = brokerRow("parked", "10k", crowded(10_000), defaults...)

	tools  = brokerRow("tools", "", batched(1000, 1).holding(500).through(Java), unsynced...).repeated(3)
	launch = brokerRow("launch", "", oneEach(1), defaults...).repeated(3)

	cluster              = brokerRow("produce", "3-nodes", batched(1000, 3).onThreeNodes().holding(500), allFour...)
	clusterSingles       = brokerRow("produce", "3-nodes-singles", singles(100).onThreeNodes(), allFour...)
	cluster100           = brokerRow("produce", "3-nodes-100p", batched(1000, 100).onThreeNodes().holding(500), allFour...)
	clusterLZ4           = brokerRow("events", "3-nodes-lz4", events("lz4").onThreeNodes(), allFour...)
	clusterZstd          = brokerRow("events", "3-nodes-zstd", events("zstd").onThreeNodes(), allFour...)
	clusterCommitting    = brokerRow("commits", "3-nodes", commits().onThreeNodes(), allFour...)
	clusterLatency       = brokerRow("latency", "3-nodes-nosync", relayed(3), atUnsyncedRate...).repeated(latencyRepeats)
	clusterLatencySynced = brokerRow("latency", "3-nodes-fsync", relayed(3), synced...).repeated(latencyRepeats)

	partitions1k  = brokerRow("partitions", "1k", oneEach(1000), pawlSynced).repeated(3)
	partitions10k = brokerRow("partitions", "10k", oneEach(10_000), pawlSynced).repeated(3)
	shortLog      = brokerRow("log", "200MB", batched(1000, 1).holding(200), pawlSynced).repeated(3)
	longLog       = brokerRow("log", "2GB", batched(1000, 1).holding(2000), pawlSynced).repeated(3)

	testStart1 = newRow("test-start", "1-node", 1, 3, brokertest, kfake)
	testStart3 = newRow("test-start", "3-nodes", 3, 3, brokertest, kfake)
)

// These are the rows on which the brokers are compared as they are shipped.
var (
	everyday        = rows(lz4Events, zstdEvents, large100, large1, single1, single100, committing)
	sustained       = rows(sustainedEvents, sustained100, sustained1)
	everydayOnThree = rows(clusterLZ4, clusterZstd, cluster100, cluster, clusterSingles, clusterCommitting)
)

func broker() Section {
	return Section{
		Name: "broker",
		// Rows that share a Kafka cluster are adjacent. Rows that create many files come before any file is
		// deleted, since ext4 without a journal is slow to skip recently freed inodes.
		Rows: []Row{
			partitions1k, partitions10k,
			single1, single100, small1, small100, large1, large100, lz4Events, zstdEvents, committing,
			consume1, consume100, latency, latencySynced, parked10k, tools, sustainedEvents, sustained1, sustained100,
			clusterSingles, cluster, cluster100, clusterLZ4, clusterZstd, clusterCommitting, clusterLatency, clusterLatencySynced,
			launch, parked1k, shortLog, longLog, testStart1, testStart3,
		},
		Tables:  brokerTables(),
		Targets: brokerTargets(),
	}
}
