package load

import (
	"bytes"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

// A Shape says what a Producer sends.
type Shape struct {
	Connections int
	InFlight    int // requests on each connection
	RecordBytes int
	// RequestBytes is the size of the values in one request, shared among all the partitions that the
	// connection's node leads. With 0, a request has one record, and connection i writes to partition i.
	RequestBytes int
}

// A Tally counts the work that the broker has answered.
type Tally struct {
	Requests, Records int64
	Bytes             int64 // of whole batches
}

func (t *Tally) add(more Tally) {
	t.Requests += more.Requests
	t.Records += more.Records
	t.Bytes += more.Bytes
}

// A Producer sends with acks=all.
type Producer struct {
	topic    *Topic
	inFlight int
	senders  []*sender
}

// A sender is one connection, and the one request that it repeats.
type sender struct {
	*conn
	partitions []int32
	frame      []byte
	batch      batch                 // the first in frame
	resp       *kmsg.ProduceResponse // nil for a sink
	acks       int64                 // since the last tally
}

// NewProducer connects. Its connections close when ctx ends.
func NewProducer(ctx context.Context, t *Topic, shape Shape) (*Producer, error) {
	p, led := &Producer{topic: t, inFlight: shape.InFlight}, t.ledBy()
	for i := range shape.Connections {
		own := i % len(t.leaders)
		s := &sender{partitions: []int32{int32(own)}}
		if shape.RequestBytes > 0 {
			s.partitions = led[t.leaders[own]]
		}
		s.encode(t, newBatch(max(shape.RequestBytes/shape.RecordBytes/len(s.partitions), 1), shape.RecordBytes))
		var err error
		if s.conn, err = dial(ctx, t.leaders[own]); err != nil {
			return nil, err
		}
		p.senders = append(p.senders, s)
	}
	return p, nil
}

func (s *sender) encode(t *Topic, b batch) {
	topic := kmsg.ProduceRequestTopic{TopicID: t.id}
	for _, p := range s.partitions {
		topic.Partitions = append(topic.Partitions, kmsg.ProduceRequestTopicPartition{Partition: p, Records: b})
	}
	s.frame = frame(&kmsg.ProduceRequest{
		Version: produceVersion, Acks: -1, TimeoutMillis: requestTimeoutMs, Topics: []kmsg.ProduceRequestTopic{topic},
	})
	s.batch = s.frame[bytes.Index(s.frame, b):][:len(b)]
	if !t.sink {
		s.resp = &kmsg.ProduceResponse{Version: produceVersion}
	}
}

// Run produces as fast as it can until the time is up or maxBytes are sent, and waits for every response.
// Each connection sends at least one request.
func (p *Producer) Run(limit time.Duration, maxBytes int64) (Tally, error) {
	var sentBytes atomic.Int64
	var group errgroup.Group
	began := time.Now()
	for _, s := range p.senders {
		group.Go(func() error {
			return s.run(p.inFlight, func(sent int) bool {
				return sentBytes.Add(int64(len(s.frame))) <= maxBytes && time.Since(began) < limit || sent == 0
			})
		})
	}
	err := group.Wait()
	return p.tally(), err
}

// tally adds the acknowledgements since its last call to the topic's counts, and returns their sum.
func (p *Producer) tally() (total Tally) {
	for _, s := range p.senders {
		batches := s.acks * int64(len(s.partitions))
		total.add(Tally{s.acks, batches * s.batch.records(), batches * int64(len(s.batch))})
		for _, partition := range s.partitions {
			p.topic.acked[partition] += s.acks * s.batch.records()
		}
		s.acks = 0
	}
	p.topic.bytes += total.Bytes
	return total
}

func (s *sender) run(inFlight int, more func(sent int) bool) error {
	waiting := 0
	for sent := 0; more(sent); sent++ {
		if err := s.send(s.frame); err != nil {
			return err
		}
		waiting++
		if waiting == inFlight {
			if err := s.awaitAcks(1); err != nil {
				return err
			}
			waiting--
		}
	}
	return s.awaitAcks(waiting)
}

func (s *sender) awaitAcks(n int) error {
	for range n {
		if err := s.awaitAck(); err != nil {
			return fmt.Errorf("producing: %w", err)
		}
		s.acks++
	}
	return nil
}

func (s *sender) awaitAck() error {
	if s.resp == nil {
		return s.receive(nil)
	}
	if err := s.receive(s.resp); err != nil {
		return err
	}
	if len(s.resp.Topics) != 1 || len(s.resp.Topics[0].Partitions) != len(s.partitions) {
		return fmt.Errorf("an answer does not list the request's %d partitions", len(s.partitions))
	}
	for i := range s.resp.Topics[0].Partitions {
		if p := &s.resp.Topics[0].Partitions[i]; p.ErrorCode != 0 {
			return fmt.Errorf("partition %d: %w", p.Partition, kerr.ErrorForCode(p.ErrorCode))
		}
	}
	return nil
}
