package trial

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
)

const (
	settleTime = time.Second
	// longIdle is long enough to hold one of Pawl's checkpoints.
	longIdle = 5 * time.Second
)

// launch times a first start, on an empty directory, and measures the idle server's memory.
func (t *trial) launch(ctx context.Context) error {
	began := time.Now()
	if err := t.server.Launch(); err != nil {
		return err
	}
	return t.onTopic(ctx, func(t *trial, ctx context.Context) error {
		if _, err := t.fill(ctx); err != nil {
			return err
		}
		if _, err := load.NewConsumer(ctx, t.topic, 1); err != nil {
			return err
		}
		t.figures["first_record_ms"] = milliseconds(time.Since(began))
		return t.idle(ctx, flatOutWindow)
	})
}

func (t *trial) idle(ctx context.Context, window time.Duration) error {
	time.Sleep(t.span(settleTime))
	return t.measure(ctx, window, func(limit time.Duration) (load.Tally, error) {
		time.Sleep(limit)
		return load.Tally{}, nil
	})
}

// partitions writes a record to each partition, restarts, and leaves them idle.
func (t *trial) partitions(ctx context.Context) error {
	if err := t.server.Launch(); err != nil {
		return err
	}
	err := t.onTopic(ctx, func(t *trial, ctx context.Context) error {
		began := time.Now()
		_, err := t.fill(ctx)
		t.figures["create_ms"] += milliseconds(time.Since(began))
		return err
	})
	if err == nil {
		err = t.restart(ctx)
	}
	if err != nil {
		return err
	}
	return t.whileUp(ctx, func(ctx context.Context) error { return t.idle(ctx, longIdle) })
}

// longLog fills a log, and starts again after a crash and after a clean stop.
func (t *trial) longLog(ctx context.Context) error {
	if err := t.server.Launch(); err != nil {
		return err
	}
	err := t.onTopic(ctx, func(t *trial, ctx context.Context) error {
		return t.measure(ctx, flatOutWindow, func(time.Duration) (load.Tally, error) { return t.fill(ctx) })
	})
	if err != nil {
		return err
	}
	t.server.Kill()
	if err := t.relaunch(ctx, "recover_ms", time.Now()); err != nil {
		return err
	}
	return t.restart(ctx)
}

func (t *trial) restart(ctx context.Context) error {
	began := time.Now()
	if err := t.server.Stop(ctx); err != nil {
		return err
	}
	return t.relaunch(ctx, "restart_ms", began)
}

// relaunch records how long it is until every partition answers, and checks them.
func (t *trial) relaunch(ctx context.Context, metric string, since time.Time) error {
	if err := t.server.Launch(); err != nil {
		return err
	}
	return t.whileUp(ctx, func(ctx context.Context) error {
		if err := t.topic.Await(ctx); err != nil {
			return err
		}
		t.figures[metric] = milliseconds(time.Since(since))
		return t.check(ctx)
	})
}
