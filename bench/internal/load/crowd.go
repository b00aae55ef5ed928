package load

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A Crowd is many connections to an empty topic. Each has a fetch parked, and sends another when that one
// times out, as an idle consumer does.
type Crowd struct {
	topic   *Topic
	group   *errgroup.Group
	failed  context.Context
	settled atomic.Int64 // connections that have had an answer
	fetches atomic.Int64
}

// NewCrowd returns when a fetch has timed out on every connection. The connections close when ctx ends.
func NewCrowd(ctx context.Context, t *Topic, connections int) (*Crowd, error) {
	c := &Crowd{topic: t}
	c.group, c.failed = errgroup.WithContext(ctx)
	ends, began := slices.Repeat([]int64{1}, len(t.leaders)), time.Now()
	for i := range connections {
		// Spread the connections over a whole fetch wait, or the fetches would time out in bursts.
		time.Sleep(fetchWait*time.Duration(i)/time.Duration(connections) - time.Since(began))
		r, err := t.newReader(ctx, []int32{int32(i % len(t.leaders))})
		if err != nil {
			return nil, fmt.Errorf("opening connection %d of %d: %w", i+1, connections, err)
		}
		r.prepareFetch(ends)
		c.group.Go(func() error { return c.poll(r) })
	}
	return c, Retry(c.failed, func() error {
		if n := c.settled.Load(); n < int64(connections) {
			return fmt.Errorf("%d of %d connections have had an answer", n, connections)
		}
		return nil
	})
}

func (c *Crowd) poll(r *reader) error {
	for r.tally.Records == 0 {
		if err := r.fetch(checkSum); err != nil {
			return err
		}
		c.fetches.Add(1)
		if r.tally.Requests == 1 {
			c.settled.Add(1)
		}
	}
	return nil
}

// Run counts the fetches that time out. It runs for limit, rounded up to a whole number of fetch waits.
func (c *Crowd) Run(limit time.Duration) (Tally, error) {
	before := c.fetches.Load()
	for began := time.Now(); time.Since(began) < limit || c.fetches.Load() == before; {
		select {
		case <-c.failed.Done():
			return Tally{}, context.Cause(c.failed)
		case <-time.After(fetchWait):
		}
	}
	return Tally{Requests: c.fetches.Load() - before}, nil
}

// Wake produces a record to each partition, and returns when every connection has fetched a record.
func (c *Crowd) Wake(ctx context.Context, recordBytes int) error {
	p, err := NewProducer(ctx, c.topic, Shape{Connections: 1, InFlight: 1, RecordBytes: recordBytes, RequestBytes: recordBytes})
	if err != nil {
		return err
	}
	if _, err := p.Run(0, 0); err != nil {
		return err
	}
	return c.group.Wait()
}
