package load

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

var codecs = map[string]kgo.CompressionCodec{
	"none": kgo.NoCompression(), "gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(),
	"lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
}

// Client returns a franz-go client that writes to the topic. It has its defaults but for the options, and is
// closed when ctx ends.
func (t *Topic) Client(ctx context.Context, options ...kgo.Opt) (*kgo.Client, error) {
	options = append(options, kgo.SeedBrokers(t.route.addr), kgo.DialTLSConfig(t.route.tls), kgo.DefaultProduceTopic(t.Name))
	client, err := kgo.NewClient(options...)
	if err == nil {
		context.AfterFunc(ctx, client.Close)
	}
	return client, err
}

// copyRecords is needed since a client writes to the records that it is given.
func copyRecords(records []kgo.Record) []*kgo.Record {
	copies := make([]*kgo.Record, len(records))
	for i, r := range records {
		copies[i] = &r
	}
	return copies
}

// produceSync waits until the records are acknowledged, and credits the topic with them.
func (t *Topic) produceSync(ctx context.Context, client *kgo.Client, records []*kgo.Record) error {
	if err := client.ProduceSync(ctx, records...).FirstErr(); err != nil {
		return fmt.Errorf("producing: %w", err)
	}
	t.creditRecords(records)
	return nil
}

// A Step does one piece of a client's work, and waits for the broker's answer.
type Step func() (Tally, error)

// Repeat runs each step again and again, on a goroutine of its own, until the time is up.
func Repeat(limit time.Duration, steps []Step) (total Tally, err error) {
	var group errgroup.Group
	tallies, began := make([]Tally, len(steps)), time.Now()
	for i, step := range steps {
		group.Go(func() error {
			for {
				done, err := step()
				tallies[i].add(done)
				if err != nil || time.Since(began) >= limit {
					return err
				}
			}
		})
	}
	err = group.Wait()
	for _, done := range tallies {
		total.add(done)
	}
	return total, err
}

// EventProducers returns a step for each of shape.Connections clients, which sends shape.InFlight Events and
// waits for them all.
func EventProducers(ctx context.Context, t *Topic, shape Shape, codec string) (steps []Step, err error) {
	for i := range shape.Connections {
		client, err := t.Client(ctx, kgo.ProducerBatchCompression(codecs[codec]))
		if err != nil {
			return nil, err
		}
		events := Events(uint64(i), shape.InFlight, shape.RecordBytes)
		records, pointers := make([]kgo.Record, len(events)), make([]*kgo.Record, len(events))
		for j := range records {
			pointers[j] = &records[j]
		}
		steps = append(steps, func() (Tally, error) {
			copy(records, events) // the client writes to the records that it is given
			if err := t.produceSync(ctx, client, pointers); err != nil {
				return Tally{}, err
			}
			return Tally{Requests: 1, Records: int64(len(records)), Bytes: int64(len(records) * shape.RecordBytes)}, nil
		})
	}
	return steps, nil
}

// ScatteringProducers is like EventProducers, but each step has other keys than the last, and so other partitions.
func ScatteringProducers(ctx context.Context, t *Topic, shape Shape) (steps []Step, err error) {
	for i := range shape.Connections {
		client, err := t.Client(ctx)
		if err != nil {
			return nil, err
		}
		events, next := Events(uint64(i), shape.InFlight*len(t.leaders), shape.RecordBytes), 0
		steps = append(steps, func() (Tally, error) {
			next = (next + shape.InFlight) % len(events)
			return Tally{Records: int64(shape.InFlight)}, t.produceSync(ctx, client, copyRecords(events[next:][:shape.InFlight]))
		})
	}
	return steps, nil
}

// A Committer is a group of one, which commits an offset for each partition of a topic.
type Committer struct {
	client  *kgo.Client
	request kmsg.OffsetCommitRequest
	offset  int64 // the last that was acknowledged
}

// NewCommitter makes the first commit, and so waits until the group has a coordinator.
func NewCommitter(ctx context.Context, t *Topic, group string) (*Committer, error) {
	client, err := t.Client(ctx)
	if err != nil {
		return nil, err
	}
	topic := kmsg.OffsetCommitRequestTopic{Topic: t.Name, TopicID: t.id}
	for p := range t.leaders {
		topic.Partitions = append(topic.Partitions, kmsg.OffsetCommitRequestTopicPartition{Partition: int32(p), LeaderEpoch: -1})
	}
	c := &Committer{client: client, request: kmsg.NewOffsetCommitRequest()}
	c.request.Group, c.request.Topics = group, []kmsg.OffsetCommitRequestTopic{topic}
	return c, Retry(ctx, func() error {
		_, err := c.Commit(ctx)
		return err
	})
}

// Commit commits the next offset. It counts each partition's offset as a record.
func (c *Committer) Commit(ctx context.Context) (Tally, error) {
	partitions := c.request.Topics[0].Partitions
	for i := range partitions {
		partitions[i].Offset = c.offset + 1
	}
	resp, err := c.request.RequestWith(ctx, c.client)
	if err != nil {
		return Tally{}, fmt.Errorf("committing: %w", err)
	}
	done := Tally{Requests: 1}
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return Tally{}, fmt.Errorf("committing: %w", err)
			}
			done.Records++
		}
	}
	c.offset++
	return done, nil
}

// Check fails unless the broker has the last acknowledged offset for every partition.
func (c *Committer) Check(ctx context.Context) error {
	request := kmsg.NewOffsetFetchRequest()
	request.Group = c.request.Group
	resp, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return err
	}
	matching := 0
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			if p.Offset == c.offset {
				matching++
			}
		}
	}
	if want := len(c.request.Topics[0].Partitions); matching != want {
		return fmt.Errorf("group %s has offset %d for %d of its %d partitions", request.Group, c.offset, matching, want)
	}
	return nil
}
