package group

import (
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/wheel"
)

// A fakeHost has a clock that moves only when told, and a log in a slice.
type fakeHost struct {
	now      int64
	settings settings.Groups
	topics   map[string]uuid.UUID
	serial   int
	timers   map[*coordinator.Timer]fakeTimer

	batches     []batch.Batch
	durable     int // how many of them are
	full, slow  bool
	whenDurable []func(error)
	later       []func()

	output []string
}

type fakeTimer struct {
	due   int64
	order int
	task  wheel.Task
}

func (h *fakeHost) printf(format string, args ...any) {
	h.output = append(h.output, strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (h *fakeHost) Now() int64                     { return h.now }
func (h *fakeHost) Age(stamp int64) int64          { return h.now - stamp }
func (h *fakeHost) WhenDurable(f func(error))      { h.whenDurable = append(h.whenDurable, f) }
func (h *fakeHost) Later(f func())                 { h.later = append(h.later, f) }
func (h *fakeHost) Stop(t *coordinator.Timer)      { delete(h.timers, t) }
func (h *fakeHost) limits() *settings.Groups       { return &h.settings }
func (h *fakeHost) topicID(name string) uuid.UUID  { return h.topics[name] }
func (h *fakeHost) Log(slog.Level, string, ...any) {}

func (h *fakeHost) reportOffsetBytes(bytes int) int { return bytes }

func (h *fakeHost) unique() string {
	h.serial++
	return strconv.Itoa(h.serial)
}

var timerOrder int

func (h *fakeHost) Start(t *coordinator.Timer, d time.Duration, task wheel.Task) {
	timerOrder++
	h.timers[t] = fakeTimer{h.now + d.Milliseconds(), timerOrder, task}
}

func (h *fakeHost) AppendMarker(m replica.Marker) error {
	return h.Append(batch.NewMarker(m.ProducerID, m.ProducerEpoch, m.Commit, 0, h.now), nil)
}

func (h *fakeHost) Append(b batch.Batch, _ *replica.TxnGuard) error {
	if h.full {
		return kerr.NotCoordinator
	}
	h.batches = append(h.batches, b)
	for record, err := range b.Records() {
		must(err)
		if !b.Control() {
			h.printf("log: %s", describeRecord(record))
		}
	}
	return nil
}

// settle does what a shard does when it lets go of its lock.
func (h *fakeHost) settle() {
	for _, f := range h.later {
		f()
	}
	h.later = nil
	if !h.slow {
		h.durable = len(h.batches)
	}
	if h.durable == len(h.batches) {
		h.release(nil)
	}
}

func (h *fakeHost) release(err error) {
	for _, f := range h.whenDurable {
		f(err)
	}
	h.whenDurable = nil
}

func (h *fakeHost) advance(d time.Duration) {
	end := h.now + d.Milliseconds()
	for {
		var next *coordinator.Timer
		first := fakeTimer{due: end + 1}
		for t, pending := range h.timers {
			if pending.due < first.due || pending.due == first.due && pending.order < first.order {
				next, first = t, pending
			}
		}
		if next == nil {
			h.now = end
			return
		}
		h.now = first.due
		delete(h.timers, next)
		first.task.Expire()
		h.settle()
	}
}

func describeRecord(record batch.Record) string {
	if record.Key[1] == offsetKeyVersion {
		var key kmsg.OffsetCommitKey
		var value kmsg.OffsetCommitValue
		must(key.ReadFrom(record.Key))
		if record.Value == nil {
			return fmt.Sprintf("%s:%d deleted", key.Topic, key.Partition)
		}
		must(value.ReadFrom(record.Value))
		return fmt.Sprintf("%s:%d=%d", key.Topic, key.Partition, value.Offset)
	}
	if record.Value == nil {
		return "group deleted"
	}
	var value kmsg.GroupMetadataValue
	must(value.ReadFrom(record.Value))
	var members []string
	for _, m := range value.Members {
		members = append(members, m.MemberID+"="+string(m.Assignment))
	}
	return fmt.Sprintf("generation %d %v", value.Generation, members)
}

// compacted returns what the most eager compaction would leave: up to the first
// open transaction, each key's last record that is neither aborted nor a tombstone.
func compacted(batches []batch.Batch) (left []batch.Batch) {
	clean := len(batches)
	last := map[string]int{}
	aborted := map[int]bool{}
	for i, b := range batches {
		if b.Transactional() && !b.Control() {
			end := slices.IndexFunc(batches[i:], func(m batch.Batch) bool { return m.Control() && m.ProducerID() == b.ProducerID() })
			if end < 0 {
				clean = i
				break
			}
			commit, _, err := batches[i+end].Marker()
			must(err)
			aborted[i] = !commit
		}
		for record, err := range b.Records() {
			must(err)
			if !aborted[i] {
				last[string(record.Key)] = i
			}
		}
	}
	for i, b := range batches {
		if i < clean && !b.Control() {
			var err error
			b, err = b.Filter(func(r batch.Record) bool { return !aborted[i] && last[string(r.Key)] == i && r.Value != nil }, -1)
			must(err)
		}
		left = append(left, b)
	}
	return left
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
