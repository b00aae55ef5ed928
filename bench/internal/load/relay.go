package load

import (
	"context"
	"slices"
	"sync"
	"time"
)

// roundRequests is how many requests each connection sends between two readings of the clock.
const roundRequests = 100

// A Relay produces single records to consumers, one for each partition, whose
// fetches are parked whenever they have caught up.
type Relay struct {
	*Producer
	readers []*reader
	life    context.Context // of the connections
	abort   context.CancelCauseFunc
}

// NewRelay connects. Its connections close when ctx ends.
func NewRelay(ctx context.Context, t *Topic, shape Shape) (r *Relay, err error) {
	r = new(Relay)
	r.life, r.abort = context.WithCancelCause(ctx)
	if r.Producer, err = NewProducer(r.life, t, shape); err != nil {
		return nil, err
	}
	for p := range t.leaders {
		reader, err := t.newReader(r.life, []int32{int32(p)})
		if err != nil {
			return nil, err
		}
		r.readers = append(r.readers, reader)
	}
	return r, nil
}

// FlatOut produces and consumes as fast as the broker allows, for at least limit.
func (r *Relay) FlatOut(limit time.Duration) (total Tally, err error) {
	var jobs []func() error
	for _, s := range r.senders {
		jobs = append(jobs, func() error { return s.run(r.inFlight, func(sent int) bool { return sent < roundRequests }) })
	}
	for began := time.Now(); err == nil && (total.Records == 0 || time.Since(began) < limit); {
		err = r.relay(roundRequests, jobs, func(int) func(batch) error { return nil })
		total.add(r.tally())
	}
	return total, err
}

// Paced sends records at even intervals, whether or not earlier ones are acknowledged. It returns the sorted
// delays from when each record was due to be sent until it reached its consumer. So a broker that holds up
// the sender is charged for that too.
func (r *Relay) Paced(perSecond float64, limit time.Duration) (Tally, []time.Duration, error) {
	each := max(int(perSecond*limit.Seconds())/len(r.senders), 1)
	began := time.Now()
	jobs := []func() error{func() error {
		for i := range each * len(r.senders) {
			s, due := r.senders[i%len(r.senders)], time.Duration(float64(i+1)/perSecond*float64(time.Second))
			s.batch.setDue(due)
			for wait := due - time.Since(began); wait > 0; wait = due - time.Since(began) {
				nap(wait)
			}
			if err := s.send(s.frame); err != nil {
				return err
			}
		}
		return nil
	}}
	for _, s := range r.senders {
		jobs = append(jobs, func() error { return s.awaitAcks(each) })
	}
	delays := make([][]time.Duration, len(r.readers))
	err := r.relay(each, jobs, func(partition int) func(batch) error {
		return func(b batch) error {
			delays[partition] = append(delays[partition], time.Since(began)-b.due())
			return nil
		}
	})
	all := slices.Concat(delays...)
	slices.Sort(all)
	return r.tally(), all, err
}

// relay runs jobs, which send the given number of requests on each connection, and consumes their records.
func (r *Relay) relay(requests int, jobs []func() error, watcher func(partition int) func(batch) error) error {
	ends := slices.Clone(r.topic.acked)
	for _, s := range r.senders {
		ends[s.partitions[0]] += int64(requests)
	}
	jobs = slices.Clone(jobs)
	for p, reader := range r.readers {
		jobs = append(jobs, func() error { return reader.readTo(ends, watcher(p)) })
	}
	var running sync.WaitGroup
	for _, job := range jobs {
		running.Go(func() {
			if err := job(); err != nil {
				r.abort(err) // or the other jobs would wait for this one for ever
			}
		})
	}
	running.Wait()
	return context.Cause(r.life)
}
