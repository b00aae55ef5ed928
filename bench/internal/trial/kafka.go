package trial

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

const (
	// Kafka is warm when its compilers take less than this share of its CPU time.
	warmCompilerPercent = 5

	// No further warm-up begins after these times, even if Kafka is not warm yet.
	warmUpPerNode    = 80 * time.Second
	rehearsalPerNode = 15 * time.Second

	// rateWithoutKafka is for a latency row that is run without Kafka.
	rateWithoutKafka = 5000
)

// rehearse runs the row on Kafka, if Kafka is a contender, without recording it, until Kafka is warm. For a
// latency row it also finds Kafka's top rate.
func (h *Harness) rehearse(ctx context.Context, row suite.Row) error {
	h.rate = rateWithoutKafka
	if h.Rate > 0 {
		h.rate = h.Rate
	}
	w := workloads[row.Workload]
	kafkas := slices.DeleteFunc(slices.Clone(row.Contenders), func(c suite.Contender) bool { return !c.Java })
	if len(kafkas) == 0 || w.launches {
		return nil
	}
	if err := h.startKafka(ctx, row.Load.Nodes); err != nil || w.unrehearsed {
		return err
	}
	limit := rehearsalPerNode * time.Duration(row.Load.Nodes)
	if w.paced {
		top, err := h.warm(ctx, h.newTrial(row, kafkas[0]), limit)
		if err != nil {
			return err
		} else if h.Rate == 0 {
			h.rate = top / 2
		}
	}
	for _, c := range kafkas {
		if err := h.runUntilWarm(ctx, row, c, limit); err != nil {
			return err
		}
	}
	return nil
}

func (h *Harness) runUntilWarm(ctx context.Context, row suite.Row, c suite.Contender, limit time.Duration) error {
	for began := time.Now(); ; {
		t, w := h.newTrial(row, c), workloads[row.Workload]
		t.Seconds = 0 // a long window warms no better than several short ones
		if err := h.runTrial(ctx, t, w); err != nil {
			return fmt.Errorf("rehearsing: %w", err)
		}
		if t.isWarm() || time.Since(began) > t.span(limit) {
			return nil
		}
	}
}

// startKafka starts and warms up a Kafka cluster, unless one of that size is running.
func (h *Harness) startKafka(ctx context.Context, nodes int) (err error) {
	if h.kafka != nil && len(h.kafka.Addrs) == nodes {
		return nil
	}
	if err := h.dropKafka(); err != nil {
		return err
	}
	fmt.Fprintf(h.Progress, "starting and warming Kafka, nodes: %d\n", nodes)
	first, then := suite.KafkaWarmUp(nodes)
	if h.kafka, err = h.newServer(ctx, first.Contenders[0], nodes); err != nil {
		return err
	}
	if err := errors.Join(h.kafka.AddTLSListener(), h.kafka.Launch()); err != nil {
		return errors.Join(err, h.dropKafka())
	}
	if err := h.runTrial(ctx, h.newTrial(first, first.Contenders[0]), workloads[first.Workload]); err != nil {
		return fmt.Errorf("warming Kafka: %w", err)
	}
	limit := warmUpPerNode * time.Duration(nodes)
	_, err = h.warm(ctx, h.newTrial(then, then.Contenders[0]), limit)
	return err
}

// warm relays records flat out until Kafka is warm, or the time is up, and returns
// the top rate that it reached.
func (h *Harness) warm(ctx context.Context, t *trial, limit time.Duration) (top float64, err error) {
	err = h.runTrial(ctx, t, workload{run: func(t *trial, ctx context.Context) error {
		relay, err := load.NewRelay(ctx, t.topic, t.shape())
		for began := time.Now(); err == nil; {
			err = t.measure(ctx, pacedWindow, relay.FlatOut)
			top = max(top, t.figures["records_per_second"])
			if t.isWarm() || time.Since(began) > t.span(limit) {
				break
			}
		}
		return err
	}})
	if err != nil {
		return 0, fmt.Errorf("warming Kafka: %w", err)
	}
	return top, nil
}

func (t *trial) isWarm() bool { return t.figures["compiler_percent"] < warmCompilerPercent }

func (h *Harness) runOnSharedKafka(ctx context.Context, t *trial, w workload) error {
	t.server = h.kafka
	t.server.Resume()
	err := t.onTopic(ctx, w.run)
	if err == nil {
		err = errors.Join(t.checkSegments(ctx), t.deleteTopic(ctx))
	}
	if err != nil { // Kafka is in an unknown state, so the next row gets a new one
		return errors.Join(t.server.Explain(err), h.dropKafka())
	}
	t.server.Pause()
	return nil
}

func (t *trial) deleteTopic(ctx context.Context) error {
	if err := t.topic.Delete(ctx); err != nil {
		return fmt.Errorf("deleting the topic: %w", err)
	}
	return load.Retry(ctx, func() error {
		files, _, err := t.server.Stored(t.topic.Name)
		if files > 0 {
			return fmt.Errorf("%d segments of the deleted topic remain", files)
		}
		return err
	})
}

func (h *Harness) dropKafka() error {
	kafka := h.kafka
	h.kafka = nil
	if kafka == nil {
		return nil
	}
	return kafka.Remove()
}
