package trial

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/bench/internal/load"
)

func (t *trial) writeHistory(ctx context.Context) (*load.History, error) {
	return load.WriteHistory(ctx, t.topic, t.shape(), t.Codec, t.records)
}

// readCold has one new consumer after another read the topic from the disk.
func (t *trial) readCold(ctx context.Context) error {
	history, err := t.writeHistory(ctx)
	if err != nil {
		return err
	}
	return t.repeat(ctx, []load.Step{func() (load.Tally, error) {
		if err := t.server.Uncache(t.topic.Name); err != nil {
			return load.Tally{}, err
		}
		return history.Read(ctx)
	}})
}

// readAfterRestart reads the topic from the disk once. Only Pawl is restarted first, and so must verify what it serves.
// A Kafka that had just started would be slower than the warm one that it is compared with.
func (t *trial) readAfterRestart(ctx context.Context) error {
	var history *load.History
	write := func(t *trial, ctx context.Context) (err error) {
		history, err = t.writeHistory(ctx)
		return err
	}
	read := func(ctx context.Context) error {
		if err := t.server.Uncache(t.topic.Name); err != nil {
			return err
		}
		return t.measure(ctx, flatOutWindow, func(time.Duration) (load.Tally, error) { return history.Read(ctx) })
	}
	if t.contender.Java {
		if err := write(t, ctx); err != nil {
			return err
		}
		return read(ctx)
	}
	if err := t.server.Launch(); err != nil {
		return err
	}
	if err := t.onTopic(ctx, write); err != nil {
		return err
	}
	if err := t.restart(ctx); err != nil {
		return err
	}
	return t.whileUp(ctx, read)
}

func (t *trial) readWithJava(ctx context.Context) error {
	if _, err := t.writeHistory(ctx); err != nil {
		return err
	}
	return t.repeatJavaJob(ctx, "consume")
}

// catchUp has many new consumers read the topic at once.
func (t *trial) catchUp(ctx context.Context) error {
	history, err := t.writeHistory(ctx)
	if err != nil {
		return err
	}
	steps := slices.Repeat([]load.Step{func() (load.Tally, error) { return history.Read(ctx) }}, t.Connections)
	return t.measure(ctx, flatOutWindow, func(limit time.Duration) (load.Tally, error) { return load.Repeat(limit, steps) })
}

func (t *trial) readCommitted(ctx context.Context) error {
	history, err := load.WriteAbortedHistory(ctx, t.topic, t.shape(), t.records)
	if err != nil {
		return err
	}
	return t.repeat(ctx, []load.Step{func() (load.Tally, error) { return history.Read(ctx) }})
}

func (t *trial) lookUpTimes(ctx context.Context) error {
	history, err := t.writeHistory(ctx)
	if err != nil {
		return err
	}
	steps := make([]load.Step, t.Connections)
	for i := range steps {
		if steps[i], err = history.TimeLookups(ctx, uint64(i)); err != nil {
			return err
		}
	}
	return t.repeat(ctx, steps)
}

// tail has one producer send a few records, and wait until every consumer has them.
func (t *trial) tail(ctx context.Context) error {
	shape := t.shape()
	shape.Connections = 1
	producers, err := load.EventProducers(ctx, t.topic, shape, t.Codec)
	if err != nil {
		return err
	}
	subscribers, err := load.NewSubscribers(ctx, t.topic, t.Connections)
	if err != nil {
		return err
	}
	return t.repeat(ctx, []load.Step{func() (load.Tally, error) {
		if _, err := producers[0](); err != nil {
			return load.Tally{}, err
		}
		return subscribers.CatchUp(ctx)
	}})
}

// awaitMinBytes has producers send a few records at a time, while as many consumers each wait for a megabyte.
func awaitMinBytes(options ...kgo.Opt) func(*trial, context.Context) error {
	const minBytes, maxWait = 1 << 20, 500 * time.Millisecond
	options = slices.Concat(options, []kgo.Opt{kgo.FetchMinBytes(minBytes), kgo.FetchMaxWait(maxWait)})
	return func(t *trial, ctx context.Context) error {
		// Each partition gets its first records, and so its files, before the measurement.
		const eventsEach = 20
		first := load.Shape{InFlight: eventsEach * t.Partitions, RecordBytes: t.RecordBytes}
		if _, err := load.WriteHistory(ctx, t.topic, first, t.Codec, first.InFlight); err != nil {
			return err
		}
		subscribers, err := load.NewSubscribers(ctx, t.topic, t.Connections, options...)
		if err != nil {
			return err
		}
		producers, err := load.ScatteringProducers(ctx, t.topic, t.shape())
		if err != nil {
			return err
		}
		if err := subscribers.During(ctx, func() error { return t.repeat(ctx, producers) }); err != nil {
			return err
		}
		_, err = subscribers.CatchUp(ctx)
		return err
	}
}
