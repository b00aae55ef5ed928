package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	companionPrefix = "__scheduled."
	valueBytes      = 100
	patience        = 2 * time.Minute
)

// noise gives the values, so that compression gains nothing from them.
var noise = func() []byte {
	data := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return data
}()

// A client is franz-go at its defaults, on one partition of one topic and its companion.
type client struct {
	*kgo.Client
	ctx              context.Context
	topic, companion string
	slab             []headerSpace
	sent             int
	failure          atomic.Pointer[error]
}

// withClient runs f with a client that reads the topic from the given offset.
func (p *broker) withClient(topic string, from int64, f func(*client) error) error {
	options := []kgo.Opt{
		kgo.SeedBrokers(p.address), kgo.AllowAutoTopicCreation(), kgo.DisableClientMetrics(),
		kgo.MetadataMinAge(10 * time.Millisecond), kgo.MaxBufferedRecords(100_000),
	}
	if from >= 0 {
		options = append(options, kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: {0: kgo.NewOffset().At(from)}}))
	}
	kafka, err := kgo.NewClient(options...)
	if err != nil {
		return err
	}
	defer kafka.Close()
	ctx, cancel := context.WithTimeout(p.ctx, patience)
	defer cancel()
	return f(&client{Client: kafka, ctx: ctx, topic: topic, companion: companionPrefix + topic})
}

const noReading = -1

func (c *client) record(topic string, headers ...kgo.RecordHeader) *kgo.Record {
	c.sent++
	return &kgo.Record{Topic: topic, Value: noise[c.sent*valueBytes%(len(noise)-valueBytes):][:valueBytes], Headers: headers}
}

func (c *client) plain() *kgo.Record { return c.record(c.topic) }

// scheduled takes its headers from a slab, so that making them up costs little
// beside sending them.
func (c *client) scheduled(due time.Time, withID bool) *kgo.Record {
	if len(c.slab) == 0 {
		c.slab = make([]headerSpace, 1024)
	}
	space := &c.slab[0]
	c.slab = c.slab[1:]
	headers := append(space.headers[:0], kgo.RecordHeader{Key: "deliver-at", Value: strconv.AppendInt(space.due[:0], due.UnixMilli(), 10)})
	if withID {
		headers = append(headers, kgo.RecordHeader{Key: "schedule-id", Value: strconv.AppendInt(space.id[:0], int64(c.sent), 10)})
	}
	return c.record(c.companion, headers...)
}

type headerSpace struct {
	headers [2]kgo.RecordHeader
	due, id [16]byte
}

func (c *client) note(_ *kgo.Record, err error) {
	if err != nil {
		c.failure.Store(new(fmt.Errorf("producing: %w", err)))
	}
}

// send produces so many records, and returns when all are acknowledged.
func (c *client) send(count int, next func() *kgo.Record) error {
	note := c.note
	for i := 0; i < count && c.failure.Load() == nil; i++ {
		c.Produce(c.ctx, next(), note)
	}
	return c.flush()
}

func (c *client) flush() error {
	err := c.Flush(c.ctx)
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return err
}

// receive calls f with how late each of so many deliveries has come, and fails if
// one is early or comes twice.
func (c *client) receive(count int, f func(late time.Duration)) error {
	var seen []bool
	for count > 0 {
		fetches := c.PollFetches(c.ctx)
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

// probe schedules a record for now, and waits for it. By then the broker has
// indexed all that was scheduled before.
func (c *client) probe() error {
	if err := c.send(1, func() *kgo.Record { return c.scheduled(time.Now(), true) }); err != nil {
		return err
	}
	return c.receive(1, func(time.Duration) {})
}

// milliseconds returns a quantile of sorted times.
func milliseconds(sorted []time.Duration, quantile float64) float64 {
	return sorted[min(int(quantile*float64(len(sorted))), len(sorted)-1)].Seconds() * 1000
}
