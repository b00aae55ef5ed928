package clients

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

var kills = flag.Int("kills", 15, "how often to kill the broker under an idempotent producer")

// A stream produces 0, 1, 2... to each of a topic's partitions without pause, so
// that each record's value must equal its offset.
type stream struct {
	acknowledged atomic.Int64
	sent         int // read it after stop
	stop         func()
}

const (
	streamTopic      = "stream"
	streamPartitions = 4
)

func startStream(t *testing.T, node *pawl.Node) *stream {
	client := franz(t, node,
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0), kgo.MaxBufferedRecords(500), kgo.ProducerBatchMaxBytes(1024),
		kgo.RetryBackoffFn(func(int) time.Duration { return 10 * time.Millisecond }), kgo.MetadataMinAge(10*time.Millisecond),
		// Otherwise the client takes a lost record as a reason to start a new epoch, and goes on.
		kgo.StopProducerOnDataLossDetected())
	s, ctx := &stream{}, pawl.Bounded(t)
	running, cancel := context.WithCancel(ctx)
	var producing sync.WaitGroup
	producing.Go(func() {
		for ; running.Err() == nil; s.sent++ {
			offset := int64(s.sent / streamPartitions)
			record := &kgo.Record{
				Topic: streamTopic, Partition: int32(s.sent % streamPartitions), Value: strconv.AppendInt(nil, offset, 10),
			}
			client.Produce(ctx, record, func(r *kgo.Record, err error) {
				if (err != nil || r.Offset != offset) && running.Err() == nil {
					t.Errorf("record %d of partition %d was acknowledged at offset %d with error %v", offset, r.Partition, r.Offset, err)
					cancel()
				}
				s.acknowledged.Add(1)
			})
		}
		if err := client.Flush(ctx); err != nil {
			t.Errorf("flushing: %v", err)
		}
	})
	s.stop = func() { cancel(); producing.Wait() }
	t.Cleanup(s.stop)
	return s
}

func TestIdempotentProducerLosesAndRepeatsNothingUnderKill9(t *testing.T) {
	// With small segments, some of the kills happen while a segment is being rolled.
	node := pawl.Start(t, pawl.Options{Settings: []string{"log.segment.bytes=1048576"}})
	createTopic(t, node, streamTopic, streamPartitions)
	s, ctx := startStream(t, node), pawl.Bounded(t)
	for round := range *kills {
		for before := s.acknowledged.Load(); s.acknowledged.Load() < before+1000; time.Sleep(time.Millisecond) {
			if ctx.Err() != nil || t.Failed() {
				t.Fatalf("the producer stopped after %d kills", round)
			}
		}
		time.Sleep(rand.N(100 * time.Millisecond))
		createTopic(t, node, fmt.Sprint("made-before-kill-", round), 1)
		time.Sleep(rand.N(2 * time.Millisecond))
		node.Kill()
		node.Restart()
	}
	s.stop()
	node.Kill()
	node.Restart()

	if topics := ask[*kmsg.MetadataResponse](t, node, &kmsg.MetadataRequest{Version: 4}).Topics; len(topics) != *kills+1 {
		t.Errorf("%d topics are left of %d", len(topics), *kills+1)
	}
	if stored := recordsIn(t, node, streamTopic, streamPartitions); stored != int64(s.sent) {
		t.Fatalf("%d records are stored, and %d were sent", stored, s.sent)
	}
	var next [streamPartitions]int64
	for _, record := range consume(t, node, s.sent, streamTopic) {
		if want := next[record.Partition]; record.Offset != want || string(record.Value) != strconv.FormatInt(want, 10) {
			t.Fatalf("partition %d has %q at offset %d, want record %d", record.Partition, record.Value, record.Offset, want)
		}
		next[record.Partition]++
	}
	t.Logf("%d records through %d kills", s.sent, *kills)
}

// recordsIn adds up the end offsets of a topic's partitions.
func recordsIn(t *testing.T, node *pawl.Node, topic string, partitions int32) (total int64) {
	t.Helper()
	entry := kmsg.ListOffsetsRequestTopic{Topic: topic}
	for partition := range partitions {
		entry.Partitions = append(entry.Partitions, kmsg.ListOffsetsRequestTopicPartition{Partition: partition, Timestamp: -1})
	}
	answer := ask[*kmsg.ListOffsetsResponse](t, node, &kmsg.ListOffsetsRequest{
		Version: 1, ReplicaID: -1, Topics: []kmsg.ListOffsetsRequestTopic{entry},
	})
	for _, partition := range answer.Topics[0].Partitions {
		total += partition.Offset
	}
	return total
}
