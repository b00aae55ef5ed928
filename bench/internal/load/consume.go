package load

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

// The defaults of Kafka's consumer.
const (
	fetchWait         = 500 * time.Millisecond
	fetchBytes        = 50 << 20
	partitionMaxBytes = 1 << 20
)

// A reader is a connection that fetches partitions of one leader, with no session.
type reader struct {
	*conn
	req   *kmsg.FetchRequest
	resp  kmsg.FetchResponse
	frame []byte
	next  map[int]int64 // offsets, by partition
	tally Tally
}

func (t *Topic) newReader(ctx context.Context, partitions []int32) (*reader, error) {
	r := &reader{req: kmsg.NewPtrFetchRequest(), resp: kmsg.FetchResponse{Version: fetchVersion}, next: map[int]int64{}}
	r.req.Version, r.req.MaxWaitMillis, r.req.MinBytes, r.req.MaxBytes = fetchVersion, int32(fetchWait.Milliseconds()), 1, fetchBytes
	r.req.Topics = []kmsg.FetchRequestTopic{{TopicID: t.id}}
	for _, p := range partitions {
		r.next[int(p)] = 0
	}
	var err error
	r.conn, err = dial(ctx, t.leaders[partitions[0]])
	return r, err
}

// readTo fetches until each partition has reached its offset in ends.
func (r *reader) readTo(ends []int64, each func(batch) error) error {
	for r.prepareFetch(ends) {
		if err := r.fetch(each); err != nil {
			return err
		}
	}
	return nil
}

// prepareFetch encodes a request for the partitions that have not reached their offsets in ends, and reports
// whether there are any.
func (r *reader) prepareFetch(ends []int64) bool {
	wanted := r.req.Topics[0].Partitions[:0]
	for partition, offset := range r.next {
		if offset < ends[partition] {
			p := kmsg.NewFetchRequestTopicPartition()
			p.Partition, p.FetchOffset, p.PartitionMaxBytes = int32(partition), offset, partitionMaxBytes
			wanted = append(wanted, p)
		}
	}
	r.req.Topics[0].Partitions = wanted
	r.frame = formatter.AppendRequest(r.frame[:0], r.req, 0)
	return len(wanted) > 0
}

// fetch sends the prepared request. If each is not nil, it is called with every new batch.
func (r *reader) fetch(each func(batch) error) error {
	if err := r.send(r.frame); err != nil {
		return err
	}
	if err := r.receive(&r.resp); err != nil {
		return err
	}
	if err := kerr.ErrorForCode(r.resp.ErrorCode); err != nil {
		return fmt.Errorf("fetching: %w", err)
	}
	r.tally.Requests++
	for _, topic := range r.resp.Topics {
		for i := range topic.Partitions {
			if err := r.take(&topic.Partitions[i], each); err != nil {
				return fmt.Errorf("fetching partition %d: %w", topic.Partitions[i].Partition, err)
			}
		}
	}
	return nil
}

func (r *reader) take(p *kmsg.FetchResponseTopicPartition, each func(batch) error) error {
	next := r.next[int(p.Partition)]
	for b, rest := cutBatch(p.RecordBatches); b != nil; b, rest = cutBatch(rest) {
		if next < b.first() || next >= b.first()+b.records() {
			return fmt.Errorf("offset %d was due, and a batch of %d came from %d", next, b.records(), b.first())
		}
		next = b.first() + b.records()
		r.tally.add(Tally{Records: b.records(), Bytes: int64(len(b))})
		if each != nil {
			if err := each(b); err != nil {
				return err
			}
		}
	}
	r.next[int(p.Partition)] = next
	return kerr.ErrorForCode(p.ErrorCode)
}

// A Consumer is a set of connections, each of which reads the whole of a topic on one node.
type Consumer struct {
	ends    []int64
	readers []*reader
}

// NewConsumer connects, and reads the topic once on each connection, checking every
// checksum. Its connections close when ctx ends.
func NewConsumer(ctx context.Context, t *Topic, connections int) (*Consumer, error) {
	c := &Consumer{ends: slices.Clone(t.acked)}
	for range connections {
		r, err := t.newReader(ctx, t.ledBy()[t.leaders[0]])
		if err == nil {
			err = r.readTo(c.ends, checkSum)
		}
		if err != nil {
			return nil, err
		}
		c.readers = append(c.readers, r)
	}
	return c, nil
}

// Run reads the topic over and over, and looks only at the headers of batches.
func (c *Consumer) Run(limit time.Duration) (total Tally, err error) {
	var group errgroup.Group
	began := time.Now()
	for _, r := range c.readers {
		r.tally = Tally{}
		group.Go(func() (err error) {
			for err == nil && (r.tally.Records == 0 || time.Since(began) < limit) {
				if r.prepareFetch(c.ends) {
					err = r.fetch(nil)
					continue
				}
				for p := range r.next {
					r.next[p] = 0
				}
			}
			return err
		})
	}
	err = group.Wait()
	for _, r := range c.readers {
		total.add(r.tally)
	}
	return total, err
}
