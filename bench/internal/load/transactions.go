package load

import (
	"context"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Transactors returns a step for each of shape.Connections clients, which commits a transaction of shape.InFlight
// Events and counts that as one record.
func Transactors(ctx context.Context, t *Topic, shape Shape) (steps []Step, err error) {
	for i := range shape.Connections {
		client, err := t.Client(ctx, kgo.TransactionalID(fmt.Sprint(t.Name, "-producer-", i)))
		if err != nil {
			return nil, err
		}
		events := Events(uint64(i), shape.InFlight, shape.RecordBytes)
		steps = append(steps, func() (Tally, error) { return Tally{Records: 1}, t.commitEvents(ctx, client, events) })
	}
	return steps, nil
}

func (t *Topic) commitEvents(ctx context.Context, client *kgo.Client, events []kgo.Record) error {
	records := copyRecords(events)
	if err := client.BeginTransaction(); err != nil {
		return fmt.Errorf("beginning a transaction: %w", err)
	}
	if err := t.produceSync(ctx, client, records); err != nil {
		return err
	}
	if err := client.EndTransaction(ctx, kgo.TryCommit); err != nil {
		return fmt.Errorf("committing a transaction: %w", err)
	}
	marked := map[int32]bool{}
	for _, r := range records {
		if !marked[r.Partition] {
			marked[r.Partition] = true
			t.Credit(r.Partition, 1, 0) // the commit marker takes an offset
		}
	}
	return nil
}

// CheckCommitted fails unless a read_committed consumer gets a record or a marker at every offset that was credited.
func (t *Topic) CheckCommitted(ctx context.Context) error {
	client, err := t.Client(ctx, kgo.ConsumeTopics(t.Name), kgo.FetchIsolationLevel(kgo.ReadCommitted()), kgo.KeepControlRecords())
	if err != nil {
		return err
	}
	for next := make([]int64, len(t.acked)); !slices.Equal(next, t.acked); {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return fmt.Errorf("reading what was committed: %w", err)
		}
		for r := range fetches.RecordsAll() {
			if r.Offset != next[r.Partition] || r.Offset >= t.acked[r.Partition] {
				return fmt.Errorf("partition %d has %d committed offsets, and gave offset %d in place of %d",
					r.Partition, t.acked[r.Partition], r.Offset, next[r.Partition])
			}
			next[r.Partition]++
		}
	}
	return nil
}
