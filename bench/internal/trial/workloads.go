package trial

import (
	"context"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/bench/internal/load"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

const (
	leadIn        = 250 * time.Millisecond // of unrecorded work, before each measurement
	flatOutWindow = time.Second
	pacedWindow   = 2 * time.Second
	untimed       = time.Hour
)

type workload struct {
	run         func(*trial, context.Context) error
	launches    bool // it launches a new server itself; the others are given a topic
	paced       bool // at half of Kafka's top rate
	unrehearsed bool
	keepsFiles  bool // until the benchmark ends, since deleting them can slow the next run

	launchesPawl bool // like launches, but on Kafka it is given a topic
}

var workloads = map[string]workload{
	"schedule-lateness":      {run: (*trial).deliveryLateness, launches: true},
	"schedule-plain":         {run: (*trial).plainRate, launches: true},
	"schedule-rate":          {run: schedulingRate(false), launches: true},
	"schedule-rate-with-ids": {run: schedulingRate(true), launches: true},
	"schedule-burst":         {run: (*trial).deliveryBurst, launches: true},
	"schedule-pending":       {run: (*trial).pendingRecords, launches: true},

	"compact":       {run: (*trial).compact},
	"compact-large": {run: (*trial).compact, unrehearsed: true},

	"cold":                  {run: (*trial).readCold},
	"cold-restarted":        {run: (*trial).readAfterRestart, launchesPawl: true},
	"java-read":             {run: (*trial).readWithJava},
	"fan-out":               {run: (*trial).catchUp},
	"tail":                  {run: (*trial).tail},
	"aborts":                {run: (*trial).readCommitted},
	"times":                 {run: (*trial).lookUpTimes},
	"min-bytes":             {run: awaitMinBytes()},
	"min-bytes-sessionless": {run: awaitMinBytes(kgo.DisableFetchSessions())},

	"transactions":      {run: (*trial).transactions},
	"java-transactions": {run: (*trial).javaTransactions},
	"streams":           {run: (*trial).streams},
	"rebalance":         {run: (*trial).rebalance},
	"metadata":          {run: (*trial).metadata, keepsFiles: true},
	"new-replica":       {run: (*trial).addReplica},

	"events":     {run: (*trial).events},
	"send":       {run: (*trial).send},
	"receive":    {run: (*trial).receive},
	"commits":    {run: (*trial).commits},
	"produce":    {run: (*trial).produce},
	"consume":    {run: (*trial).consume},
	"latency":    {run: (*trial).latency, paced: true},
	"parked":     {run: (*trial).parked},
	"tools":      {run: (*trial).tools, unrehearsed: true},
	"launch":     {run: (*trial).launch, launches: true},
	"partitions": {run: (*trial).partitions, launches: true, keepsFiles: true},
	"log":        {run: (*trial).longLog, launches: true},
}

func (t *trial) produce(ctx context.Context) error {
	p, err := load.NewProducer(ctx, t.topic, t.shape())
	if err != nil {
		return err
	}
	if _, err := p.Run(t.span(leadIn), t.maxBytes()/8); err != nil {
		return err
	}
	return t.measure(ctx, flatOutWindow, func(limit time.Duration) (load.Tally, error) {
		return p.Run(limit, t.maxBytes()*int64(t.stretch()))
	})
}

// fill produces the row's bytes, however long that takes.
func (t *trial) fill(ctx context.Context) (load.Tally, error) {
	p, err := load.NewProducer(ctx, t.topic, t.shape())
	if err != nil {
		return load.Tally{}, err
	}
	return p.Run(untimed, t.maxBytes())
}

func (t *trial) consume(ctx context.Context) error {
	if _, err := t.fill(ctx); err != nil {
		return err
	}
	c, err := load.NewConsumer(ctx, t.topic, t.Connections)
	if err != nil {
		return err
	}
	return t.measure(ctx, flatOutWindow, c.Run)
}

func (t *trial) latency(ctx context.Context) error {
	relay, err := load.NewRelay(ctx, t.topic, t.shape())
	if err != nil {
		return err
	}
	rate := t.harness.rate
	if _, _, err := relay.Paced(rate, t.span(leadIn)); err != nil {
		return err
	}
	t.figures["offered_per_second"] = rate
	return t.measure(ctx, pacedWindow, func(limit time.Duration) (load.Tally, error) {
		done, delays, err := relay.Paced(rate, limit)
		if err != nil {
			return done, err
		}
		for _, p := range suite.Percentiles {
			t.figures[suite.PercentileMetric(p)] = milliseconds(percentile(delays, p))
		}
		return done, nil
	})
}

// percentile is by nearest rank.
func percentile(sorted []time.Duration, p float64) time.Duration {
	const roundingError = 1e-6
	return sorted[max(int(math.Ceil(p/100*float64(len(sorted))-roundingError)), 1)-1]
}

func (t *trial) parked(ctx context.Context) error {
	crowd, err := load.NewCrowd(ctx, t.topic, t.Connections)
	if err != nil {
		return err
	}
	if err := t.measure(ctx, flatOutWindow, crowd.Run); err != nil {
		return err
	}
	began := time.Now()
	err = crowd.Wake(ctx, t.RecordBytes)
	t.figures["wake_ms"] = milliseconds(time.Since(began))
	return err
}
