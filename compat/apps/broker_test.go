package apps

import (
	"cmp"
	"encoding/binary"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/kafka"
	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/rawconn"
)

var onKafka = flag.Bool("kafka", false, "run the clients and the tools against Apache Kafka instead")

// startBroker returns the address of a broker with default settings.
func startBroker(t *testing.T) string {
	t.Helper()
	if !*onKafka {
		return pawl.Start(t, pawl.Options{}).Addr
	}
	node, err := kafka.Start(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(node.Kill)
	return node.Addr
}

// A topic reads what the broker holds of one topic, and of the group with the same name. It uses raw
// requests, so that a bug in a client library cannot hide a bug in the broker.
type topic struct {
	t          *testing.T
	addr, name string
	partitions int32
}

func createTopic(t *testing.T, addr, name string, partitions int32) topic {
	t.Helper()
	p := topic{t, addr, name, partitions}
	answer := ask[*kmsg.CreateTopicsResponse](p, &kmsg.CreateTopicsRequest{
		Version: 4, TimeoutMillis: int32(patience.Milliseconds()),
		Topics: []kmsg.CreateTopicsRequestTopic{{Topic: name, NumPartitions: partitions, ReplicationFactor: -1}},
	})
	if err := kerr.ErrorForCode(answer.Topics[0].ErrorCode); err != nil {
		t.Fatalf("creating %s: %v", name, err)
	}
	return p
}

func ask[R kmsg.Response](p topic, request kmsg.Request) R {
	p.t.Helper()
	conn, err := rawconn.Dial(p.addr)
	if err != nil {
		p.t.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // the answer has been read
	answer, err := conn.Ask(request)
	if err != nil {
		p.t.Fatal(err)
	}
	return answer.(R)
}

type record struct {
	partition  int32
	offset     int64
	key, value string
}

func byPosition(a, b record) int {
	return cmp.Or(cmp.Compare(a.partition, b.partition), cmp.Compare(a.offset, b.offset))
}

// contents gives the records as the sorted lines "KEY VALUE\n".
func contents(records []record) (lines []string) {
	for _, r := range records {
		lines = append(lines, r.key+" "+r.value+"\n")
	}
	slices.Sort(lines)
	return lines
}

// numbered returns the sorted lines "KEY VALUE\n" from first up to end.
func numbered(first, end int) (lines []string) {
	for i := first; i < end; i++ {
		lines = append(lines, fmt.Sprintf("key-%04d tooth %d of the 歯車\n", i, i))
	}
	return lines
}

type isolation int8

const (
	uncommitted isolation = iota
	committed
)

func (p topic) fetch(partition int32, offset int64, level isolation) *kmsg.FetchResponseTopicPartition {
	p.t.Helper()
	wanted := kmsg.NewFetchRequestTopicPartition()
	wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = partition, offset, 16<<20
	request := kmsg.NewPtrFetchRequest()
	request.Version, request.ReplicaID, request.SessionEpoch, request.IsolationLevel = 11, -1, -1, int8(level)
	request.Topics = []kmsg.FetchRequestTopic{{Topic: p.name, Partitions: []kmsg.FetchRequestTopicPartition{wanted}}}
	var answer *kmsg.FetchResponseTopicPartition
	await(p.t, func() error {
		answer = &ask[*kmsg.FetchResponse](p, request).Topics[0].Partitions[0]
		return kerr.ErrorForCode(answer.ErrorCode)
	})
	return answer
}

// read returns every record that can be read now, by position.
func (p topic) read(level isolation) (records []record) {
	p.t.Helper()
	options := kgo.ProcessFetchPartitionOpts{IsolationLevel: kgo.ReadUncommitted()}
	if level == committed {
		options.IsolationLevel = kgo.ReadCommitted()
	}
	for partition := range p.partitions {
		options.Offset = 0
		for {
			fetched, next := kgo.ProcessFetchPartition(options, p.fetch(partition, options.Offset, level), kgo.DefaultDecompressor(), nil)
			if fetched.Err != nil {
				p.t.Fatalf("reading %s-%d at %d: %v", p.name, partition, options.Offset, fetched.Err)
			}
			for _, r := range fetched.Records {
				records = append(records, record{partition, r.Offset, string(r.Key), string(r.Value)})
			}
			if next == options.Offset {
				break
			}
			options.Offset = next
		}
	}
	return records
}

// awaitContents waits until the topic has as many records as there are lines, since a producer with acks=0
// does not wait. It then expects exactly those lines.
func (p topic) awaitContents(level isolation, lines []string) (records []record) {
	p.t.Helper()
	await(p.t, func() error {
		if records = p.read(level); len(records) < len(lines) {
			return fmt.Errorf("%s holds %d records, want %d", p.name, len(records), len(lines))
		}
		return nil
	})
	wantSame(p.t, "the records of "+p.name, contents(records), lines)
	return records
}

// noneOpen returns an error if a transaction is open on any partition.
func (p topic) noneOpen() error {
	p.t.Helper()
	for partition := range p.partitions {
		if answer := p.fetch(partition, 0, committed); answer.LastStableOffset < answer.HighWatermark {
			return fmt.Errorf("a transaction is open on %s-%d from offset %d", p.name, partition, answer.LastStableOffset)
		}
	}
	return nil
}

// codecs returns the codec of each batch at the start of partition 0.
func (p topic) codecs() (codecs []kgo.CompressionCodecType) {
	p.t.Helper()
	for data := p.fetch(0, 0, uncommitted).RecordBatches; len(data) > 0; data = data[12+binary.BigEndian.Uint32(data[8:]):] {
		var batch kmsg.RecordBatch
		if err := batch.ReadFrom(data); err != nil {
			p.t.Fatalf("decoding a batch of %s: %v", p.name, err)
		}
		codecs = append(codecs, kgo.CompressionCodecType(batch.Attributes&7))
	}
	return codecs
}

// producer returns a client that writes to the topic until the test ends.
func (p topic) producer(options ...kgo.Opt) *kgo.Client {
	p.t.Helper()
	// franz-go's default codec, snappy, needs an extra package in kafkajs and kafka-python.
	client, err := kgo.NewClient(append(options, kgo.ProducerBatchCompression(kgo.NoCompression()),
		kgo.SeedBrokers(p.addr), kgo.DefaultProduceTopic(p.name), kgo.RecordDeliveryTimeout(*patience))...)
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(client.Close)
	return client
}

// write sends the lines "KEY VALUE\n".
func write(t *testing.T, producer *kgo.Client, lines []string) {
	t.Helper()
	var records []*kgo.Record
	for _, line := range lines {
		key, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		records = append(records, kgo.KeyStringRecord(key, value))
	}
	if err := producer.ProduceSync(t.Context(), records...).FirstErr(); err != nil {
		t.Fatal(err)
	}
}
