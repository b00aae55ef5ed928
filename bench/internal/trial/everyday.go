package trial

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
)

func (t *trial) events(ctx context.Context) error {
	steps, err := load.EventProducers(ctx, t.topic, t.shape(), t.Codec)
	if err != nil {
		return err
	}
	return t.repeat(ctx, steps)
}

// repeat measures steps that run flat out, after a lead-in.
func (t *trial) repeat(ctx context.Context, steps []load.Step) error {
	if _, err := load.Repeat(t.span(leadIn), steps); err != nil {
		return err
	}
	return t.measure(ctx, flatOutWindow, func(limit time.Duration) (load.Tally, error) { return load.Repeat(limit, steps) })
}

func (t *trial) commits(ctx context.Context) error {
	var committers []*load.Committer
	var steps []load.Step
	for i := range t.Connections {
		c, err := load.NewCommitter(ctx, t.topic, fmt.Sprint(t.topic.Name, "-group-", i))
		if err != nil {
			return err
		}
		committers, steps = append(committers, c), append(steps, func() (load.Tally, error) { return c.Commit(ctx) })
	}
	if err := t.fsyncKafkasOffsets(ctx, t.contender.Fsyncs()); err != nil {
		return err
	}
	if err := t.repeat(ctx, steps); err != nil {
		return err
	}
	for _, c := range committers {
		if err := c.Check(ctx); err != nil {
			return err
		}
	}
	// Later rows share this Kafka, and their groups must find it at its default. After an error it is replaced.
	return t.fsyncKafkasOffsets(ctx, false)
}

// fsyncKafkasOffsets turns fsync on or off for __consumer_offsets, if the contender is Kafka.
func (t *trial) fsyncKafkasOffsets(ctx context.Context, on bool) error {
	if !t.contender.Java {
		return nil
	}
	flushMessages := int64(math.MaxInt64)
	if on {
		flushMessages = 1
	}
	return load.SetTopicSetting(ctx, t.server.Addrs[0], "__consumer_offsets", "flush.messages", fmt.Sprint(flushMessages))
}
