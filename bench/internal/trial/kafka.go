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

	// Warm or not, no further window begins after these.
	warmUpPerNode    = 80 * time.Second
	rehearsalPerNode = 15 * time.Second

	// loneRate is for a latency row that is run without Kafka.
	loneRate = 5000
)

// rehearse has Kafka, if it takes part, do the row's work unrecorded until it is warm.
// For a latency row it also finds Kafka's top rate.
func (a *Arena) rehearse(ctx context.Context, row suite.Row) error {
	a.rate = loneRate
	if a.Rate > 0 {
		a.rate = a.Rate
	}
	w := workloads[row.Workload]
	kafkas := slices.DeleteFunc(slices.Clone(row.Contenders), func(c suite.Contender) bool { return !c.Java })
	if len(kafkas) == 0 || w.launches {
		return nil
	}
	if err := a.startKafka(ctx, row.Load.Nodes); err != nil || w.unrehearsed {
		return err
	}
	limit := rehearsalPerNode * time.Duration(row.Load.Nodes)
	if w.paced {
		top, err := a.warm(ctx, a.newTurn(row, kafkas[0]), limit)
		if err != nil {
			return err
		} else if a.Rate == 0 {
			a.rate = top / 2
		}
	}
	for _, c := range kafkas {
		if err := a.playUntilWarm(ctx, row, c, limit); err != nil {
			return err
		}
	}
	return nil
}

func (a *Arena) playUntilWarm(ctx context.Context, row suite.Row, c suite.Contender, limit time.Duration) error {
	for began := time.Now(); ; {
		t, w := a.newTurn(row, c), workloads[row.Workload]
		if err := a.play(ctx, t, w); err != nil {
			return fmt.Errorf("rehearsing: %w", err)
		}
		if t.isWarm() || time.Since(began) > t.span(limit) {
			return nil
		}
	}
}

// startKafka does nothing if one of that size is running.
func (a *Arena) startKafka(ctx context.Context, nodes int) (err error) {
	if a.kafka != nil && len(a.kafka.Addrs) == nodes {
		return nil
	}
	if err := a.dropKafka(); err != nil {
		return err
	}
	fmt.Fprintf(a.Progress, "starting and warming Kafka, nodes: %d\n", nodes)
	first, then := suite.KafkaWarmUp(nodes)
	if a.kafka, err = a.newServer(ctx, first.Contenders[0], nodes); err != nil {
		return err
	}
	if err := a.kafka.Launch(); err != nil {
		return errors.Join(err, a.dropKafka())
	}
	if err := a.play(ctx, a.newTurn(first, first.Contenders[0]), workloads[first.Workload]); err != nil {
		return fmt.Errorf("warming Kafka: %w", err)
	}
	limit := warmUpPerNode * time.Duration(nodes)
	_, err = a.warm(ctx, a.newTurn(then, then.Contenders[0]), limit)
	return err
}

// warm relays records flat out until Kafka is warm, or the time is up, and returns
// the top rate that it reached.
func (a *Arena) warm(ctx context.Context, t *turn, limit time.Duration) (top float64, err error) {
	err = a.play(ctx, t, workload{run: func(t *turn, ctx context.Context) error {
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

func (t *turn) isWarm() bool { return t.figures["compiler_percent"] < warmCompilerPercent }

func (a *Arena) playSharedKafka(ctx context.Context, t *turn, w workload) error {
	t.server = a.kafka
	t.server.Resume()
	err := t.onTopic(ctx, w.run)
	if err == nil {
		err = t.deleteTopic(ctx)
	}
	if err != nil { // it is in an unknown state, so the next row gets a new one
		return errors.Join(t.server.Explain(err), a.dropKafka())
	}
	t.server.Pause()
	return nil
}

func (t *turn) deleteTopic(ctx context.Context) error {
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

func (a *Arena) dropKafka() error {
	kafka := a.kafka
	a.kafka = nil
	if kafka == nil {
		return nil
	}
	return kafka.Remove()
}
