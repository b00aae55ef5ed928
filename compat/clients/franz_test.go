package clients

import (
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

func franz(t *testing.T, node *pawl.Node, options ...kgo.Opt) *kgo.Client {
	t.Helper()
	client, err := kgo.NewClient(append(options, kgo.SeedBrokers(node.Addr))...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

// consume reads the topics from their start until it has count records.
func consume(t *testing.T, node *pawl.Node, count int, topics ...string) []*kgo.Record {
	t.Helper()
	client, ctx := franz(t, node, kgo.ConsumeTopics(topics...)), pawl.Bounded(t)
	defer client.Close()
	var records []*kgo.Record
	for len(records) < count {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			t.Fatalf("after %d of %d records: %v", len(records), count, err)
		}
		records = append(records, fetches.Records()...)
	}
	return records
}

func TestFranzGoWithEveryCodecAndAcks(t *testing.T) {
	node := pawl.Start(t, pawl.Options{})
	compression := []kgo.CompressionCodec{
		kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(), kgo.Lz4Compression(), kgo.ZstdCompression(),
	}
	acks := map[string][]kgo.Opt{
		"0":   {kgo.RequiredAcks(kgo.NoAck()), kgo.DisableIdempotentWrite()},
		"1":   {kgo.RequiredAcks(kgo.LeaderAck()), kgo.DisableIdempotentWrite()},
		"all": nil,
	}
	show := func(offset int64, r *kgo.Record) string {
		return fmt.Sprintf("%d %d %q %q %q", offset, r.Timestamp.UnixMilli(), r.Key, r.Value, r.Headers)
	}
	for i, codec := range codecs {
		for name, options := range acks {
			topic := codec + "-acks-" + name
			t.Run(topic, func(t *testing.T) {
				var records []*kgo.Record
				var want, got []string
				for n, line := range prose(2000) {
					record := &kgo.Record{
						Topic: topic, Key: fmt.Append(nil, n), Value: []byte(line),
						Timestamp: time.Now().Add(-time.Duration(n) * time.Second),
						Headers:   []kgo.RecordHeader{{Key: "codec", Value: []byte(codec)}},
					}
					records, want = append(records, record), append(want, show(int64(n), record))
				}
				client := franz(t, node, append(options, kgo.AllowAutoTopicCreation(),
					kgo.ProducerBatchCompression(compression[i]), kgo.ProducerBatchMaxBytes(32<<10))...)
				if err := client.ProduceSync(pawl.Bounded(t), records...).FirstErr(); err != nil {
					t.Fatal(err)
				}
				for _, record := range consume(t, node, len(want), topic) {
					got = append(got, show(record.Offset, record))
				}
				wantLines(t, got, want)
				wantStoredWith(t, node, topic, codec)
			})
		}
	}
}
