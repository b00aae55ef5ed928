package load

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// ScheduledValueBytes is the size of a Scheduler's values.
const ScheduledValueBytes = 100

// noise is random data for the values, so that compression gains nothing.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return data
})

// A Scheduler is a franz-go client with default settings, for one partition of a schedule topic and its
// target.
type Scheduler struct {
	kafka                 *kgo.Client
	ctx                   context.Context
	target, scheduleTopic string
	slab                  []headerSpace
	sent                  int
	failure               atomic.Pointer[error]
}

// NoReading is the offset for a Scheduler that only writes.
const NoReading = -1

// NewScheduler returns a client that reads the target from the given offset, and whose
// calls end with ctx.
func NewScheduler(ctx context.Context, address, target string, from int64) (*Scheduler, error) {
	options := []kgo.Opt{
		kgo.SeedBrokers(address), kgo.AllowAutoTopicCreation(), kgo.DisableClientMetrics(),
		kgo.MetadataMinAge(10 * time.Millisecond), kgo.MaxBufferedRecords(100_000),
	}
	if from != NoReading {
		options = append(options, kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{target: {0: kgo.NewOffset().At(from)}}))
	}
	kafka, err := kgo.NewClient(options...)
	return &Scheduler{kafka: kafka, ctx: ctx, target: target, scheduleTopic: "__scheduled." + target}, err
}

// Close ends the client's connections.
func (c *Scheduler) Close() { c.kafka.Close() }

func (c *Scheduler) record(topic string, headers ...kgo.RecordHeader) *kgo.Record {
	c.sent++
	start := c.sent * ScheduledValueBytes % (len(noise()) - ScheduledValueBytes)
	return &kgo.Record{Topic: topic, Value: noise()[start:][:ScheduledValueBytes], Headers: headers}
}

// Plain returns a record for the target.
func (c *Scheduler) Plain() *kgo.Record { return c.record(c.target) }

// Scheduled returns a record for the schedule topic. Its headers come from a slab, so that building them
// costs little compared with sending them.
func (c *Scheduler) Scheduled(due time.Time, withID bool) *kgo.Record {
	if len(c.slab) == 0 {
		c.slab = make([]headerSpace, 1024)
	}
	space := &c.slab[0]
	c.slab = c.slab[1:]
	headers := append(space.headers[:0], kgo.RecordHeader{Key: "deliver-at", Value: strconv.AppendInt(space.due[:0], due.UnixMilli(), 10)})
	if withID {
		headers = append(headers, kgo.RecordHeader{Key: "schedule-id", Value: strconv.AppendInt(space.id[:0], int64(c.sent), 10)})
	}
	return c.record(c.scheduleTopic, headers...)
}

type headerSpace struct {
	headers [2]kgo.RecordHeader
	due, id [16]byte
}

func (c *Scheduler) note(_ *kgo.Record, err error) {
	if err != nil {
		c.failure.Store(new(fmt.Errorf("producing: %w", err)))
	}
}

// Send produces count records, and returns when all are acknowledged.
func (c *Scheduler) Send(count int, next func() *kgo.Record) error {
	note := c.note
	for i := 0; i < count && c.failure.Load() == nil; i++ {
		c.kafka.Produce(c.ctx, next(), note)
	}
	err := c.kafka.Flush(c.ctx)
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return err
}

// Receive waits for count deliveries, and calls f with the lateness of each. It fails if a record is early or
// arrives twice.
func (c *Scheduler) Receive(count int, f func(late time.Duration)) error {
	var seen []bool
	for count > 0 {
		fetches := c.kafka.PollFetches(c.ctx)
		if err := fetches.Err(); err != nil {
			return fmt.Errorf("with %d deliveries to come: %w", count, err)
		}
		now := time.Now()
		for r := range fetches.RecordsAll() {
			if len(r.Headers) != 2 {
				return fmt.Errorf("the record at offset %d is no delivery", r.Offset)
			}
			due, dueErr := strconv.ParseInt(string(r.Headers[0].Value), 10, 64)
			source, sourceErr := strconv.Atoi(string(r.Headers[1].Value))
			if err := errors.Join(dueErr, sourceErr); err != nil {
				return err
			}
			if source >= len(seen) {
				seen = slices.Grow(seen, source+1-len(seen))[:source+1]
			}
			late := now.Sub(time.UnixMilli(due))
			if late < 0 || seen[source] {
				return fmt.Errorf("record %d came %v after its time; it had come before: %t", source, late, seen[source])
			}
			f(late)
			seen[source], count = true, count-1
		}
	}
	return nil
}

// Probe schedules a record for now, and waits for it. By then the broker has
// indexed all that was scheduled before.
func (c *Scheduler) Probe() error {
	if err := c.Send(1, func() *kgo.Record { return c.Scheduled(time.Now(), true) }); err != nil {
		return err
	}
	return c.Receive(1, func(time.Duration) {})
}

// OverAYear returns records that are due at random in the year that starts in an hour.
func (c *Scheduler) OverAYear(withIDs bool) func() *kgo.Record {
	first := time.Now().Add(time.Hour)
	return func() *kgo.Record { return c.Scheduled(first.Add(rand.N(365*24*time.Hour)), withIDs) }
}
