package load

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

// abortedKey is the key of each record in an aborted transaction.
const abortedKey = "aborted"

// A History is what a topic was filled with, so that what is read from it can be checked.
type History struct {
	topic   *Topic
	records int64 // that a consumer should get
	began   time.Time
	times   [][]int64 // the timestamp at each offset of each partition; nil if there were transactions
}

// WriteHistory sends count Events, shape.InFlight at a time. Their timestamps are a millisecond apart.
func WriteHistory(ctx context.Context, t *Topic, shape Shape, codec string, count int) (*History, error) {
	client, err := t.Client(ctx, kgo.ProducerBatchCompression(codecs[codec]))
	if err != nil {
		return nil, err
	}
	h := &History{topic: t, began: time.Now().Add(-time.Duration(count) * time.Millisecond), times: make([][]int64, len(t.leaders))}
	events := Events(0, min(count, shape.InFlight), shape.RecordBytes)
	for left := count; left > 0; left -= len(events) {
		records := copyRecords(events[:min(left, len(events))])
		for _, r := range records {
			r.Timestamp = h.began.Add(time.Duration(h.records) * time.Millisecond)
			h.records++
		}
		if err := t.produceSync(ctx, client, records); err != nil {
			return nil, err
		}
		for _, r := range records {
			h.times[r.Partition] = append(h.times[r.Partition], r.Timestamp.UnixMilli())
		}
	}
	return h, nil
}

// WriteAbortedHistory has shape.Connections producers share that many transactions, and abort every second one. Each
// transaction sends shape.InFlight Events to each partition.
func WriteAbortedHistory(ctx context.Context, t *Topic, shape Shape, transactions int) (*History, error) {
	producers := min(shape.Connections, transactions)
	events := Events(0, shape.InFlight*len(t.leaders), shape.RecordBytes)
	var group errgroup.Group
	for first := range producers {
		group.Go(func() error {
			id := kgo.TransactionalID(fmt.Sprint(t.Name, "-", first))
			client, err := t.Client(ctx, id, kgo.RecordPartitioner(kgo.ManualPartitioner()))
			for i := first; i < transactions && err == nil; i += producers {
				err = t.transactEverywhere(ctx, client, copyRecords(events), i%2 == 0)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	h := &History{topic: t, records: int64((transactions + 1) / 2 * len(events))}
	return h, Retry(ctx, func() error { return t.Check(ctx) }) // the last markers are written after EndTxn is answered
}

// transactEverywhere deals the records out to all partitions, in one transaction.
func (t *Topic) transactEverywhere(ctx context.Context, client *kgo.Client, records []*kgo.Record, commit bool) error {
	for i, r := range records {
		r.Partition = int32(i % len(t.leaders))
		if !commit {
			r.Key = []byte(abortedKey)
		}
	}
	if err := client.BeginTransaction(); err != nil {
		return err
	}
	if err := t.produceSync(ctx, client, records); err != nil {
		return err
	}
	for p := range t.leaders {
		t.Credit(int32(p), 1, 0) // the marker
	}
	return client.EndTransaction(ctx, kgo.TransactionEndTry(commit))
}

// Read has a new consumer read the whole history.
func (h *History) Read(ctx context.Context) (Tally, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var options []kgo.Opt
	if h.times == nil {
		options = append(options, kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	}
	s, err := h.topic.subscribe(ctx, options...)
	if err != nil {
		return Tally{}, err
	}
	return Tally{Records: h.records}, s.readUntil(ctx, h.records)
}

// TimeLookups returns a step that asks for each partition's offset at a random time. It counts each answer as a record.
func (h *History) TimeLookups(ctx context.Context, seed uint64) (Step, error) {
	client, err := h.topic.Client(ctx)
	random := rand.New(rand.NewPCG(seed, 0))
	return func() (Tally, error) { return h.lookUp(ctx, client, h.began.UnixMilli()+random.Int64N(h.records)) }, err
}

func (h *History) lookUp(ctx context.Context, client *kgo.Client, timestamp int64) (done Tally, err error) {
	topic := kmsg.ListOffsetsRequestTopic{Topic: h.topic.Name}
	for p := range h.times {
		topic.Partitions = append(topic.Partitions, kmsg.ListOffsetsRequestTopicPartition{
			Partition: int32(p), CurrentLeaderEpoch: -1, Timestamp: timestamp,
		})
	}
	req := kmsg.NewListOffsetsRequest()
	req.Topics = append(req.Topics, topic)
	resp, err := req.RequestWith(ctx, client)
	if err != nil {
		return done, fmt.Errorf("looking up a time: %w", err)
	}
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return done, fmt.Errorf("looking up a time in partition %d: %w", p.Partition, err)
			}
			want, _ := slices.BinarySearch(h.times[p.Partition], timestamp)
			if want == len(h.times[p.Partition]) {
				want = -1
			}
			if p.Offset != int64(want) {
				return done, fmt.Errorf("partition %d has time %d at offset %d, not %d", p.Partition, timestamp, want, p.Offset)
			}
			done.Records++
		}
	}
	if done.Records != int64(len(h.times)) {
		return done, fmt.Errorf("a time lookup was answered for %d of %d partitions", done.Records, len(h.times))
	}
	return done, nil
}
