package trial

import (
	"context"
	"errors"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
)

const (
	usualCleanerBackoff = 15 * time.Second
	shortCleanerBackoff = 10 * time.Millisecond
)

func (t *trial) compact(ctx context.Context) error {
	if err := t.topic.SetCleanerBackoff(ctx, shortCleanerBackoff); err != nil {
		return err
	}
	// With its default ratio Kafka stops short once the keys outgrow its map.
	if t.contender.Java {
		if err := load.SetTopicSetting(ctx, t.server.Addrs[0], t.topic.Name, "min.cleanable.dirty.ratio", "0"); err != nil {
			return err
		}
	}
	changelog, err := load.NewChangelog(ctx, t.topic, t.records, t.RecordBytes)
	if err != nil {
		return err
	}
	_, logBytes, err := t.server.Stored(t.topic.Name)
	if err != nil {
		return err
	}
	before, beforeErr := t.server.Written()
	err = t.measure(ctx, untimed, func(time.Duration) (load.Tally, error) { return changelog.Compact(ctx) })
	after, afterErr := t.server.Written()
	if err := errors.Join(err, beforeErr, afterErr); err != nil {
		return err
	}
	t.figures["written_over_log"] = float64(after-before) / float64(logBytes)
	return errors.Join(changelog.Check(ctx), t.topic.SetCleanerBackoff(ctx, usualCleanerBackoff))
}
