package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// changelogEvents is how many different values a Changelog has. No batch holds that many.
const changelogEvents = 100_000

// A Changelog is a topic of one partition in which each key was written twice.
type Changelog struct {
	topic  *Topic
	events []kgo.Record
	keys   []int32 // by offset
	last   []int64 // each key's last offset
}

// NewChangelog writes the keys in random order, and then closes the segment with one more key.
func NewChangelog(ctx context.Context, t *Topic, keys, valueBytes int) (*Changelog, error) {
	c := &Changelog{topic: t, events: Events(0, min(keys, changelogEvents), valueBytes), last: make([]int64, keys+1)}
	for i := range 2 * (keys - 1) {
		c.keys = append(c.keys, int32(i/2))
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(c.keys), func(i, j int) { c.keys[i], c.keys[j] = c.keys[j], c.keys[i] })
	// The last two records have the same key, so the first of them goes only when compaction has reached the end.
	c.keys = append(c.keys, int32(keys-1), int32(keys-1), int32(keys))
	for offset, key := range c.keys {
		c.last[key] = int64(offset)
	}
	client, err := t.Client(ctx)
	if err != nil {
		return nil, err
	}
	probe := c.probe()
	for _, offsets := range [][2]int64{{0, probe}, {probe, probe + 1}, {probe + 1, probe + 2}} { // the probe is alone in its batch
		if err := c.send(ctx, client, offsets[0], offsets[1]); err != nil {
			return nil, err
		}
	}
	const segmentMs = 60_000
	if err := SetTopicSetting(ctx, t.seed, t.Name, "segment.ms", fmt.Sprint(segmentMs)); err != nil {
		return nil, err
	}
	time.Sleep(100 * time.Millisecond) // Kafka answers before its broker has applied a setting
	closing := c.record(probe + 2)
	closing.Timestamp = time.Now().Add(2 * segmentMs * time.Millisecond)
	if err := client.ProduceSync(ctx, closing).FirstErr(); err != nil {
		return nil, fmt.Errorf("closing the segment: %w", err)
	}
	t.Credit(0, int64(len(c.keys)), 0)
	return c, nil
}

// probe is the offset of the last superseded record.
func (c *Changelog) probe() int64 { return int64(len(c.keys) - 3) }

func (c *Changelog) record(offset int64) *kgo.Record {
	event := &c.events[offset%int64(len(c.events))]
	return &kgo.Record{Key: fmt.Appendf(nil, "user-%07d", c.keys[offset]), Value: event.Value, Headers: event.Headers}
}

func (c *Changelog) send(ctx context.Context, client *kgo.Client, from, to int64) error {
	var failure atomic.Pointer[error]
	note := func(_ *kgo.Record, err error) {
		if err != nil {
			failure.CompareAndSwap(nil, new(fmt.Errorf("producing: %w", err)))
		}
	}
	for offset := from; offset < to && failure.Load() == nil; offset++ {
		client.Produce(ctx, c.record(offset), note)
	}
	err := client.Flush(ctx)
	if failed := failure.Load(); failed != nil {
		return *failed
	}
	return err
}

// Compact turns compaction on, and waits until it has reached the end. It counts the records that it began with.
func (c *Changelog) Compact(ctx context.Context) (Tally, error) {
	t := c.topic
	conn, err := dial(ctx, t.leaders[0])
	if err != nil {
		return Tally{}, err
	}
	defer conn.close()
	if err := SetTopicSetting(ctx, t.seed, t.Name, "cleanup.policy", "compact"); err != nil {
		return Tally{}, err
	}
	return Tally{Records: int64(len(c.keys))}, Retry(ctx, func() error { return c.checkProbeIsGone(conn) })
}

func (c *Changelog) checkProbeIsGone(conn *conn) error {
	partition := kmsg.NewFetchRequestTopicPartition()
	partition.FetchOffset, partition.PartitionMaxBytes = c.probe(), 1
	req := kmsg.NewPtrFetchRequest()
	req.Version = fetchVersion
	req.Topics = []kmsg.FetchRequestTopic{{TopicID: c.topic.id, Partitions: []kmsg.FetchRequestTopicPartition{partition}}}
	resp := &kmsg.FetchResponse{Version: fetchVersion}
	if err := errors.Join(conn.send(frame(req)), conn.receive(resp)); err != nil {
		return err
	} else if len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 {
		return fmt.Errorf("a fetch got no partition, and error code %d", resp.ErrorCode)
	}
	answer := resp.Topics[0].Partitions[0]
	var first kmsg.RecordBatch
	if err := errors.Join(kerr.ErrorForCode(answer.ErrorCode), first.ReadFrom(answer.RecordBatches)); err != nil {
		return err
	} else if first.FirstOffset == c.probe() && first.NumRecords > 0 {
		return errors.New("compaction has not reached the end")
	}
	return nil
}

// Check fails unless the topic holds the last record of each key, and no other.
func (c *Changelog) Check(ctx context.Context) error {
	client, err := c.topic.Client(ctx, kgo.ConsumeTopics(c.topic.Name))
	if err != nil {
		return err
	}
	found := 0
	for next := int64(0); next < int64(len(c.keys)); {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		for r := range fetches.RecordsAll() {
			want := c.record(r.Offset)
			if c.last[c.keys[r.Offset]] != r.Offset || !bytes.Equal(r.Key, want.Key) || !bytes.Equal(r.Value, want.Value) {
				return fmt.Errorf("the record of %s at offset %d is superseded or wrong", r.Key, r.Offset)
			}
			found, next = found+1, r.Offset+1
		}
	}
	if found != len(c.last) {
		return fmt.Errorf("%d of %d keys are left", found, len(c.last))
	}
	return nil
}

// SetCleanerBackoff sets how long each broker of the topic's cluster waits before it looks for logs to compact.
func (t *Topic) SetCleanerBackoff(ctx context.Context, backoff time.Duration) error {
	return setSetting(ctx, t.seed, kmsg.ConfigResourceTypeBroker, "", "log.cleaner.backoff.ms", fmt.Sprint(backoff.Milliseconds()))
}
