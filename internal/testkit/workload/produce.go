package workload

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

const (
	// maxUnanswered bounds what a producer piles up for a partition that is down.
	maxUnanswered = 8
	maxDelay      = 4 * time.Second
	// lastRecordTimeout is how long a last record may go unread before another is sent, in case retention has
	// deleted it.
	lastRecordTimeout = 5 * time.Second
)

// produce is an idempotent producer, with several batches in flight.
func (a *actor) produce() {
	client := a.client()
	defer client.Close()
	a.awaitProducerID(client)
	all := slices.Concat(a.plain, a.scheduleTopics)
	unanswered := map[history.Partition]*atomic.Int32{}
	for _, p := range all {
		unanswered[p] = new(atomic.Int32)
	}
	for a.pause(1) && !a.finishing() {
		for range 1 + a.random.IntN(4) {
			if w := a.compose(true); unanswered[w.Partition].Load() < maxUnanswered {
				unanswered[w.Partition].Add(1)
				a.send(client, a.name, w, func(error) { unanswered[w.Partition].Add(-1) })
			}
		}
	}
	for a.ctx.Err() == nil {
		var writes []*history.Write
		for _, p := range all {
			writes = append(writes, a.newWrite(p, time.Now()))
		}
		if a.sendAll(a.ctx, client, a.name, writes) == nil || !a.pause(1) {
			return
		}
	}
}

func (a *actor) awaitProducerID(client *kgo.Client) {
	for {
		if _, _, err := client.ProducerID(a.ctx); !a.failed("getting a producer id", err) || !a.pause(1) {
			return
		}
	}
}

// newWrite returns a record for p. If p belongs to a schedule topic, the record is to be delivered at due.
func (a *actor) newWrite(p history.Partition, due time.Time) *history.Write {
	w := &history.Write{Value: a.unique(), Partition: p}
	if slices.Contains(a.scheduleTopics, p) {
		w.DeliverAt = time.UnixMilli(due.UnixMilli())
	}
	return w
}

// compose returns a random record, which may be a scheduled record, a replacement or a cancel.
func (a *actor) compose(maySchedule bool) *history.Write {
	if !maySchedule || len(a.scheduleTopics) == 0 || a.random.IntN(2) == 0 {
		return a.newWrite(pick(a.random, a.plain), time.Time{})
	}
	delay := time.Duration(1+a.random.Int64N(maxDelay.Milliseconds())) * time.Millisecond
	if a.random.IntN(4) == 0 {
		delay = time.Duration(1+a.random.IntN(30)) * time.Millisecond // so that a burst has deliveries in flight too
	}
	w := a.newWrite(pick(a.random, a.scheduleTopics), time.Now().Add(delay))
	if a.random.IntN(3) == 0 {
		w.DeliverAt, w.DeliverAfter = time.Time{}, delay
	}
	switch choice := a.random.IntN(6); {
	case choice < 2 && len(a.recent) > 0:
		earlier := pick(a.random, a.recent)
		w.Partition, w.ScheduleID, w.Cancel = earlier.Partition, earlier.ScheduleID, choice == 0
	case choice < 4:
		w.ScheduleID = "id-" + w.Value
		a.recent = append(a.recent[max(len(a.recent)-2, 0):], w)
	}
	return w
}

func headers(w *history.Write) (headers []kgo.RecordHeader) {
	add := func(key, value string) { headers = append(headers, kgo.RecordHeader{Key: key, Value: []byte(value)}) }
	switch {
	case w.Cancel:
		add("schedule-cancel", w.ScheduleID)
		return headers
	case w.DeliverAfter > 0:
		add("deliver-after", w.DeliverAfter.String())
	case !w.DeliverAt.IsZero():
		add("deliver-at", strconv.FormatInt(w.DeliverAt.UnixMilli(), 10))
	}
	if w.ScheduleID != "" {
		add("schedule-id", w.ScheduleID)
	}
	return headers
}

func (a *actor) send(client *kgo.Client, producer string, w *history.Write, done func(error)) {
	record := &kgo.Record{Topic: w.Partition.Topic, Partition: w.Partition.Index, Value: []byte(w.Value), Headers: headers(w)}
	a.record(func(h *history.History) { w.Producer, w.Start, h.Writes = producer, time.Now(), append(h.Writes, w) })
	client.Produce(context.Background(), record, func(record *kgo.Record, err error) {
		// A failure changes nothing, since it may be reported after the load has ended.
		if !a.failed("writing "+w.Value, err) {
			a.record(func(*history.History) {
				if a.ctx.Err() == nil {
					w.End, w.Acked, w.Offset = time.Now(), true, record.Offset
					a.acknowledged.Add(1)
				}
			})
		}
		done(err)
	})
}

// sendAll returns nil once all the writes are acknowledged.
func (a *actor) sendAll(ctx context.Context, client *kgo.Client, producer string, writes []*history.Write) error {
	answers := make(chan error, len(writes))
	for _, w := range writes {
		a.send(client, producer, w, func(err error) { answers <- err })
	}
	for range writes {
		select {
		case err := <-answers:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// writeLastRecords ends each partition with a record, and waits until the consumers have read it. The last
// record of a schedule topic is due after all the others, and so is delivered last.
func (a *actor) writeLastRecords() {
	client := a.client()
	defer client.Close()
	a.awaitProducerID(client)
	due := a.lastDue().Add(2 * time.Millisecond)
	for _, partitions := range [][]history.Partition{a.scheduleTopics, a.plain} {
		for len(partitions) > 0 && a.ctx.Err() == nil {
			var writes []*history.Write
			for _, p := range partitions {
				w := a.newWrite(p, due)
				a.record(func(*history.History) { a.awaited[w.Value] = map[string]bool{} })
				writes = append(writes, w)
			}
			_ = a.sendAll(a.ctx, client, a.name, writes) // a record that failed is not read, and so is sent again
			for deadline := time.Now().Add(max(time.Until(due), 0) + lastRecordTimeout); len(writes) > 0 &&
				time.Now().Before(deadline) && a.pause(1); {
				writes = slices.DeleteFunc(writes, a.readByAll)
			}
			partitions = nil
			for _, w := range writes {
				partitions = append(partitions, w.Partition)
			}
		}
	}
}

func (a *actor) lastDue() (last time.Time) {
	a.record(func(h *history.History) {
		last = time.Now()
		for _, w := range h.Writes {
			due := w.DeliverAt
			if w.DeliverAfter > 0 {
				due = w.End.Add(w.DeliverAfter + h.ClockAhead)
			}
			if due.After(last) {
				last = due
			}
		}
	})
	return last
}

func (a *actor) readByAll(w *history.Write) (all bool) {
	a.record(func(h *history.History) {
		all = !slices.ContainsFunc(h.Consumers, func(c history.Consumer) bool { return !a.awaited[w.Value][c.Name] })
	})
	return all
}
