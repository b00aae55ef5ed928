package txn

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/wheel"
)

// A world is a machine and its host: a clock that moves only when told, a log in
// a slice, and markers that wait to be let through.
type world struct {
	*machine
	now      int64
	settings settings.Transactions
	issued   int64 // producer ids

	batches []batch.Batch
	durable int // how many of them are
	full    bool

	alarms     []alarm
	deliveries []delivery
	output     []string
}

type alarm struct {
	timer *coordinator.Timer
	due   int64
	task  wheel.Task
}

type delivery struct {
	marker replica.Marker
	to     []Partition
	then   func([]error)
}

func newWorld() *world {
	w := &world{settings: settings.Transactions{MaxTimeout: time.Minute, IDExpiration: time.Hour, MaxIDsPerPartition: 3}}
	w.machine = newMachine(w)
	return w
}

func (w *world) printf(format string, args ...any) {
	w.output = append(w.output, fmt.Sprintf(format, args...))
}

func (w *world) Now() int64                                 { return w.now }
func (w *world) Age(stamp int64) int64                      { return w.now - stamp }
func (w *world) limits() *settings.Transactions             { return &w.settings }
func (w *world) release(e *ending)                          { e.over.Store(true) }
func (w *world) Log(l slog.Level, message string, _ ...any) { w.printf("%v: %s", l, message) }

func (w *world) Stop(t *coordinator.Timer) {
	w.alarms = slices.DeleteFunc(w.alarms, func(a alarm) bool { return a.timer == t })
}

func (w *world) Start(t *coordinator.Timer, d time.Duration, task wheel.Task) {
	w.Stop(t)
	w.alarms = append(w.alarms, alarm{t, w.now + max(d.Milliseconds(), 0), task})
	slices.SortStableFunc(w.alarms, func(a, b alarm) int { return int(a.due - b.due) })
}

func (w *world) deliver(marker replica.Marker, to []Partition, then func([]error)) {
	w.deliveries = append(w.deliveries, delivery{marker, to, then})
}

// Append shows each record as Kafka's readers would see it.
func (w *world) Append(b batch.Batch, _ *replica.TxnGuard) error {
	if w.full {
		return kerr.NotCoordinator
	}
	w.batches = append(w.batches, b)
	for r, err := range b.Records() {
		must(err)
		key, v := kmsg.TxnMetadataKey{}, kmsg.TxnMetadataValue{}
		must(key.ReadFrom(r.Key))
		if r.Value == nil {
			w.printf("log at %d ms: %s is removed", w.now, key.TransactionalID)
			continue
		}
		must(v.ReadFrom(r.Value))
		w.printf("log at %d ms: %s %d/%d %v%s", w.now, key.TransactionalID, v.ProducerID, v.ProducerEpoch, v.State, showTopics(v.Topics))
	}
	return nil
}

func showTopics(topics []kmsg.TxnMetadataValueTopic) (text string) {
	for _, topic := range topics {
		text += fmt.Sprintf(" %s%v", topic.Topic, topic.Partitions)
	}
	return text
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// identify gives f a producer id if it asks for one, as the Coordinator does.
func (w *world) identify(f func() (Identity, error)) (Identity, error) {
	next, err := f()
	if errors.Is(err, errNoSpare) {
		w.issued++
		w.spareID = w.issued
		return f()
	}
	return next, err
}

func (w *world) advance(d time.Duration) {
	end := w.now + d.Milliseconds()
	for len(w.alarms) > 0 && w.alarms[0].due <= end {
		first := w.alarms[0]
		w.now, w.alarms = first.due, w.alarms[1:]
		first.task.Expire()
	}
	w.now = end
}

// writeMarkers lets the waiting markers through to write.
func (w *world) writeMarkers(write func(replica.Marker, Partition) error) {
	waiting := w.deliveries
	w.deliveries, w.durable = nil, len(w.batches)
	for _, d := range waiting {
		var results []error
		for _, p := range d.to {
			results = append(results, write(d.marker, p))
		}
		d.then(results)
	}
}

func (w *world) replayed() *machine {
	m := newMachine(w)
	for _, b := range w.batches {
		must(m.Replay(b))
	}
	return m
}

// restart loads a new machine from the first kept batches, after a while.
func (w *world) restart(kept int, down time.Duration) {
	w.Unload(kerr.NotCoordinator)
	if len(w.alarms) > 0 {
		panic("an unloaded machine has timers")
	}
	w.batches, w.durable, w.deliveries, w.now = w.batches[:kept], kept, nil, w.now+down.Milliseconds()
	w.machine = w.replayed()
	w.Resume()
}
