package clients

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

func TestTenThousandPartitionsNeedFewOpenFiles(t *testing.T) {
	const topicCount, partitionsEach = 10, 1000
	node := pawl.Start(t, pawl.Options{OpenFiles: 1024})
	var topics []string
	for i := range topicCount {
		topics = append(topics, fmt.Sprint("wide-", i))
		createTopic(t, node, topics[i], partitionsEach)
	}
	value := func(topic string, partition int32, offset int64) string {
		return fmt.Sprintf("%s/%d@%d", topic, partition, offset)
	}
	for round, stop := range []func(){node.Kill, func() { node.Stop(syscall.SIGTERM) }} {
		var records []*kgo.Record
		for _, topic := range topics {
			for partition := range int32(partitionsEach) {
				records = append(records, &kgo.Record{
					Topic: topic, Partition: partition, Value: []byte(value(topic, partition, int64(round))),
				})
			}
		}
		producer := franz(t, node, kgo.RecordPartitioner(kgo.ManualPartitioner()))
		if err := producer.ProduceSync(pawl.Bounded(t), records...).FirstErr(); err != nil {
			t.Fatal(err)
		}
		producer.Close()
		stop()
		node.Restart()

		want, seen := (round+1)*len(records), map[string]bool{}
		for _, r := range consume(t, node, want, topics...) {
			if string(r.Value) != value(r.Topic, r.Partition, r.Offset) {
				t.Fatalf("%s holds %q", value(r.Topic, r.Partition, r.Offset), r.Value)
			}
			seen[string(r.Value)] = true
		}
		if len(seen) != want {
			t.Fatalf("read %d different records, want %d", len(seen), want)
		}
	}
}
