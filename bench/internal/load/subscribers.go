package load

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

// A subscriber is a whole client that reads all of a topic from its start, in no group.
type subscriber struct {
	client  *kgo.Client
	next    []int64 // by partition, the least offset that may come
	records int64
}

func (t *Topic) subscribe(ctx context.Context, options ...kgo.Opt) (*subscriber, error) {
	client, err := t.Client(ctx, append(options, kgo.ConsumeTopics(t.Name))...)
	return &subscriber{client: client, next: make([]int64, len(t.leaders))}, err
}

// readUntil polls until the subscriber has had exactly that many records, each once and none of them aborted.
func (s *subscriber) readUntil(ctx context.Context, records int64) error {
	for s.records < records {
		fetches := s.client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return fmt.Errorf("consuming, after %d records: %w", s.records, err)
		}
		for r := range fetches.RecordsAll() {
			if r.Offset < s.next[r.Partition] || string(r.Key) == abortedKey {
				return fmt.Errorf("partition %d gave offset %d with key %q, after offset %d",
					r.Partition, r.Offset, r.Key, s.next[r.Partition]-1)
			}
			s.next[r.Partition] = r.Offset + 1
		}
		s.records += int64(fetches.NumRecords())
	}
	if s.records != records {
		return fmt.Errorf("a consumer got %d records, not %d", s.records, records)
	}
	return nil
}

// Subscribers are consumers that each read all of a topic while it is written.
type Subscribers struct {
	topic       *Topic
	subscribers []*subscriber
}

// NewSubscribers makes the consumers. They are closed when ctx ends.
func NewSubscribers(ctx context.Context, t *Topic, consumers int, options ...kgo.Opt) (*Subscribers, error) {
	all := &Subscribers{topic: t}
	for range consumers {
		s, err := t.subscribe(ctx, options...)
		if err != nil {
			return nil, err
		}
		all.subscribers = append(all.subscribers, s)
	}
	return all, nil
}

// CatchUp returns once each consumer has all that was acknowledged before the call. It counts what they read.
func (all *Subscribers) CatchUp(ctx context.Context) (done Tally, err error) {
	group, ctx := errgroup.WithContext(ctx)
	records := all.topic.acknowledgedRecords()
	for _, s := range all.subscribers {
		done.Records += records - s.records
		group.Go(func() error { return s.readUntil(ctx, records) })
	}
	return done, group.Wait()
}

// During has the consumers poll for as long as work runs.
func (all *Subscribers) During(ctx context.Context, work func() error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var group errgroup.Group
	for _, s := range all.subscribers {
		group.Go(func() error {
			if err := s.readUntil(ctx, math.MaxInt64); !errors.Is(err, context.Canceled) {
				return err
			}
			return nil
		})
	}
	err := work()
	stop()
	return errors.Join(err, group.Wait())
}

func (t *Topic) acknowledgedRecords() (total int64) {
	t.crediting.Lock()
	defer t.crediting.Unlock()
	for _, records := range t.acked {
		total += records
	}
	return total
}
