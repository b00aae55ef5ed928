package trial

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/bench/internal/load"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

const (
	deliveriesPerSecond = 10_000
	// scheduleProfileTime is how long a profile runs. The work takes as long as it takes.
	scheduleProfileTime = 2 * time.Second
)

// withScheduler launches the server, and gives work a client that reads the target topic
// from the offset.
func (t *trial) withScheduler(ctx context.Context, from int64, work func(context.Context, *load.Scheduler) error) error {
	if err := t.server.Launch(); err != nil {
		return err
	}
	return t.whileUp(ctx, func(ctx context.Context) error {
		if err := load.AwaitCluster(ctx, t.server.Addrs); err != nil {
			return err
		}
		client, err := load.NewScheduler(ctx, t.server.Addrs[0], "target", from)
		if err != nil {
			return err
		}
		defer client.Close()
		return work(ctx, client)
	})
}

// measureRecords is measure for work that handles all the row's records.
func (t *trial) measureRecords(ctx context.Context, work func() error) error {
	return t.measure(ctx, scheduleProfileTime, func(time.Duration) (load.Tally, error) {
		return load.Tally{Records: int64(t.records), Bytes: int64(t.records) * load.ScheduledValueBytes}, work()
	})
}

// deliveryLateness schedules records at a steady rate, each 1 to 3 s ahead, while a
// consumer waits for them.
func (t *trial) deliveryLateness(ctx context.Context) error {
	return t.withScheduler(ctx, 0, func(ctx context.Context, client *load.Scheduler) error {
		if err := client.Probe(); err != nil {
			return err
		}
		lateness, received := make([]time.Duration, 0, t.records), make(chan error, 1)
		go func() {
			received <- client.Receive(t.records, func(late time.Duration) { lateness = append(lateness, late) })
		}()
		err := t.measureRecords(ctx, func() error {
			next, sent := time.Now(), 0
			err := client.Send(t.records, func() *kgo.Record {
				next = next.Add(time.Second / deliveriesPerSecond)
				sent++
				if sent%50 == 0 {
					time.Sleep(time.Until(next))
				}
				return client.Scheduled(next.Add(t.span(time.Second+rand.N(2*time.Second))), false)
			})
			if err != nil {
				return err
			}
			return <-received
		})
		if err != nil {
			return err
		}
		slices.Sort(lateness)
		for _, p := range suite.Percentiles {
			t.figures[suite.PercentileMetric(p)] = milliseconds(percentile(lateness, p))
		}
		return nil
	})
}

func (t *trial) plainRate(ctx context.Context) error {
	return t.withScheduler(ctx, load.NoReading, func(ctx context.Context, client *load.Scheduler) error {
		return t.sendAll(ctx, client, client.Plain, func() error { return nil })
	})
}

func schedulingRate(withIDs bool) func(*trial, context.Context) error {
	return func(t *trial, ctx context.Context) error {
		return t.withScheduler(ctx, 0, func(ctx context.Context, client *load.Scheduler) error {
			return t.sendAll(ctx, client, client.OverAYear(withIDs), client.Probe)
		})
	}
}

// sendAll measures sending the row's records until settle returns, and also records the rate of
// acknowledgements.
func (t *trial) sendAll(ctx context.Context, client *load.Scheduler, next func() *kgo.Record, settle func() error) error {
	if err := errors.Join(client.Send(1, next), settle()); err != nil { // which creates the topics
		return err
	}
	return t.measureRecords(ctx, func() error {
		began := time.Now()
		err := client.Send(t.records, next)
		t.figures["acknowledged_per_second"] = float64(t.records) / time.Since(began).Seconds()
		return errors.Join(err, settle())
	})
}

// deliveryBurst has all the records fall due together, while another client produces.
func (t *trial) deliveryBurst(ctx context.Context) error {
	return t.withScheduler(ctx, 0, func(ctx context.Context, client *load.Scheduler) error {
		other, err := load.NewScheduler(ctx, t.server.Addrs[0], "other", load.NoReading)
		if err != nil {
			return err
		}
		defer other.Close()
		if err := errors.Join(other.Send(1, other.Plain), client.Probe()); err != nil {
			return err
		}
		due := time.Now().Add(3*time.Second + t.span(4*time.Second))
		if err := client.Send(t.records, func() *kgo.Record { return client.Scheduled(due, true) }); err != nil {
			return err
		}
		if time.Now().After(due) {
			return errors.New("the records fell due before all were scheduled; is the machine busy?")
		}
		var last, worst time.Duration
		received := make(chan error, 1)
		go func() { received <- client.Receive(t.records, func(late time.Duration) { last = late }) }()
		time.Sleep(time.Until(due))
		for ; len(received) == 0; time.Sleep(5 * time.Millisecond) {
			began := time.Now()
			if err := other.Send(1, other.Plain); err != nil {
				return err
			}
			worst = max(worst, time.Since(began))
		}
		err = <-received
		t.figures["last_delivery_ms"], t.figures["other_produce_ms"] = milliseconds(last), milliseconds(worst)
		return err
	})
}

// pendingRecords schedules the records, measures the idle server, and restarts it with its index and without.
func (t *trial) pendingRecords(ctx context.Context) error {
	err := t.withScheduler(ctx, 0, func(ctx context.Context, client *load.Scheduler) error {
		return t.measureRecords(ctx, func() error {
			return errors.Join(client.Send(t.records, client.OverAYear(true)), client.Probe())
		})
	})
	if err != nil {
		return err
	}
	t.figures["filling_mb"] = t.figures["resident_mb"]
	time.Sleep(t.span(21 * time.Second)) // the index is merged and saved meanwhile
	if err := errors.Join(t.idle(ctx, 15*time.Second), t.server.Stop(ctx)); err != nil {
		return err
	}
	if err := t.timeFirstDelivery(ctx, "start_ms", 1); err != nil {
		return err
	}
	if err := errors.Join(t.server.Stop(ctx), t.server.RemoveFromData("schedule")); err != nil {
		return err
	}
	return t.timeFirstDelivery(ctx, "reindex_ms", 2)
}

// timeFirstDelivery times from a launch to the delivery of a new record. probes is how many records the
// target topic already has.
func (t *trial) timeFirstDelivery(ctx context.Context, metric string, probes int64) error {
	began := time.Now()
	err := t.withScheduler(ctx, probes, func(_ context.Context, client *load.Scheduler) error { return client.Probe() })
	t.figures[metric] = milliseconds(time.Since(began))
	return err
}
