package clients

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/rawconn"
)

func TestMain(m *testing.M) { pawl.Main(m) }

// codecs are in the order of their numbers in a batch's attributes.
var codecs = []string{"none", "gzip", "snappy", "lz4", "zstd"}

// prose returns lines that compress well. Each is numbered, so no two are alike.
func prose(count int) []string {
	words := strings.Fields("a pawl lets the ratchet wheel move one tooth at time naïve 歯車 \"quoted\" back\\slash 100%")
	random := rand.New(rand.NewPCG(1, 2))
	lines := make([]string, count)
	for i := range lines {
		line := fmt.Append(nil, i)
		for range random.IntN(30) {
			line = append(append(line, ' '), words[random.IntN(len(words))]...)
		}
		lines[i] = string(line)
	}
	return lines
}

func wantLines(t *testing.T, got, want []string) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("record %d is %.100q, want %.100q", i, got[i], want[i])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("read %d records, want %d", len(got), len(want))
	}
}

func dial(t *testing.T, node *pawl.Node) *rawconn.Conn {
	t.Helper()
	conn, err := rawconn.Dial(node.Addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func ask[R kmsg.Response](t *testing.T, node *pawl.Node, request kmsg.Request) R {
	t.Helper()
	answer, err := dial(t, node).Ask(request)
	if err != nil {
		t.Fatal(err)
	}
	return answer.(R)
}

func createTopic(t *testing.T, node *pawl.Node, name string, partitions int32) {
	t.Helper()
	answer := ask[*kmsg.CreateTopicsResponse](t, node, &kmsg.CreateTopicsRequest{
		Version: 4, TimeoutMillis: 30_000,
		Topics: []kmsg.CreateTopicsRequestTopic{{Topic: name, NumPartitions: partitions, ReplicationFactor: -1}},
	})
	if err := kerr.ErrorForCode(answer.Topics[0].ErrorCode); err != nil {
		t.Fatalf("creating %s: %v", name, err)
	}
}

// fetchFromStart asks for partition 0 of the topic.
func fetchFromStart(topic string, version int16) *kmsg.FetchRequest {
	partition := kmsg.NewFetchRequestTopicPartition()
	partition.PartitionMaxBytes = 16 << 20
	request := kmsg.NewPtrFetchRequest()
	request.Version, request.ReplicaID, request.SessionEpoch = version, -1, -1
	request.Topics = []kmsg.FetchRequestTopic{{Topic: topic, Partitions: []kmsg.FetchRequestTopicPartition{partition}}}
	return request
}

// wantStoredWith checks that the topic really holds batches in the codec, and
// in no other. A client may leave a batch uncompressed if it is too small to gain.
func wantStoredWith(t *testing.T, node *pawl.Node, topic, codec string) {
	t.Helper()
	data := ask[*kmsg.FetchResponse](t, node, fetchFromStart(topic, 11)).Topics[0].Partitions[0].RecordBatches
	var stored []string
	for len(data) > 0 {
		var batch kmsg.RecordBatch
		if err := batch.ReadFrom(data); err != nil {
			t.Fatalf("decoding a batch of %s: %v", topic, err)
		}
		stored = append(stored, codecs[batch.Attributes&7])
		data = data[12+binary.BigEndian.Uint32(data[8:]):]
	}
	foreign := func(c string) bool { return c != codec && c != "none" }
	if !slices.Contains(stored, codec) || slices.ContainsFunc(stored, foreign) {
		t.Errorf("%s holds batches in %v, want %s", topic, slices.Compact(stored), codec)
	}
}
