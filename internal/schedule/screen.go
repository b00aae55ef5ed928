package schedule

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

const (
	// maxUndecided bounds a partition's records in open transactions, which the
	// ledger keeps in memory.
	maxUndecided = 1_000_000
	// countingTimeout is how long a produce near a limit waits for an exact count.
	countingTimeout = 5 * time.Second
	// comparingTimeout is how long a produce waits for a new node to compare its clock.
	comparingTimeout = 2 * time.Second
)

// awaitClock reports whether the node knows the time, which it waits for if it has just started.
func (r *runner) awaitClock() bool {
	known := func() bool { return !r.scheduler.cfg.Clock.Status().Unknown }
	if s := r.scheduler.cfg.Clock.Status(); !s.Unknown || s.Disputed {
		return !s.Unknown
	}
	return r.scheduler.screening.Wait(context.Background(), comparingTimeout, known, r) == nil
}

// screen checks a client's batch against the limits, and stamps it with the node's time.
func (r *runner) screen(b batch.Batch) error {
	timeIsKnown := r.awaitClock()
	now, limits := r.engine.now(), r.scheduler.cfg.Settings.Broker().Schedule
	b.StampAppendTime(now)
	added, delayed, err := screenRecords(b, rulesOf(r.pair.Target.Settings()), now, limits.MaxDelayMs)
	if err != nil {
		return err
	}
	log := r.engine.scheduleTopic.log
	if delayed && !timeIsKnown && !log.Repeats(b) {
		return errcode.Errorf(kerr.NotLeaderForPartition,
			"the leader of %v cannot count a delay while its clock is in doubt", r.pair.ScheduleTopic)
	}
	// This counts each unread offset as a new record. Most produces pass even so.
	refusal := func() error {
		s := r.status.Load()
		unread := max(log.End().Offset-log.StartOffset(), 0)
		if s.ready {
			unread = max(log.End().Offset-s.position-s.own, 0)
		}
		switch {
		case added > 0 && s.pending+s.undecided+unread+added > limits.MaxPending:
			return errcode.Errorf(kerr.PolicyViolation,
				"%v has %d pending records, and %d more would pass schedule.max.pending.records, which is %d",
				r.pair.ScheduleTopic, s.pending+s.undecided+unread, added, limits.MaxPending)
		case b.Transactional() && s.undecided+int64(b.Count()) > maxUndecided:
			return errcode.Errorf(kerr.PolicyViolation, "%v has %d records in open transactions, and the limit is %d",
				r.pair.ScheduleTopic, s.undecided, maxUndecided)
		}
		return nil
	}
	// A retry adds nothing, and to refuse it would deny records that are pending.
	if refusal() == nil || log.Repeats(b) {
		return nil
	}
	committed := r.pair.ScheduleTopic.HighWatermark().Offset
	r.wake(counting)
	err = r.scheduler.screening.Wait(context.Background(), countingTimeout, func() bool {
		s := r.status.Load()
		return s.ready && s.position >= committed && !s.cancelsUnapplied
	}, r)
	if s := r.status.Load(); err != nil && !s.ready {
		return errcode.Errorf(kerr.NotLeaderForPartition, "%v has yet to count its pending records", r.pair.ScheduleTopic)
	}
	b.StampAppendTime(r.engine.now()) // a delay counts from the append, and not from before the wait
	return refusal()
}

// screenRecords returns how many records the batch schedules and whether any has a
// delay, or why it is refused.
func screenRecords(b batch.Batch, rules targetRules, now, maxDelayMs int64) (added int64, delayed bool, err error) {
	var p parser
	for r, err := range b.Records() {
		if err != nil {
			return 0, false, err
		}
		req, err := p.parse(&r)
		switch {
		case err != nil:
			err = errcode.Errorf(kerr.InvalidRecord, "%w", err)
		case req.cancel:
			continue
		case req.due-now > maxDelayMs:
			err = tooFarAhead(req.due, now, maxDelayMs)
		default:
			err = rules.check(r.Key, req.sizeBytes)
		}
		if err != nil {
			return 0, false, fmt.Errorf("record %d of the batch cannot be scheduled: %w", r.Offset, err)
		}
		added++
		delayed = delayed || req.delay != (delay{})
	}
	return added, delayed, nil
}

func tooFarAhead(due, now, maxDelayMs int64) error {
	const dayMs = 24 * 60 * 60 * 1000
	hint := ""
	if due/100 > now {
		hint = "; is its time in microseconds or nanoseconds, and not in milliseconds?"
	}
	return errcode.Errorf(kerr.InvalidRecord, "it is due in %d ms (%.0f days), and schedule.max.delay.ms is %d (%.0f days)%s",
		due-now, float64(due-now)/dayMs, maxDelayMs, float64(maxDelayMs)/dayMs, hint)
}
