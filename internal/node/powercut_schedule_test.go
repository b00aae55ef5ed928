package node_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

var scheduleSeeds = flag.Uint64("schedule-seeds", 2, "workloads of scheduled records to run under power cuts")

const scheduleTopic = "__scheduled.t"

// A scheduledModel is what a producer knows of one record, whose key is its number.
type scheduledModel struct {
	due          time.Time
	acknowledged bool
	// A cancel was sent, and acknowledged, before it was due.
	cancelSent, cancelled bool
	consumed              bool // so its delivery may have been deleted
}

type scheduleCut struct {
	files   *vfs.Memory
	records []scheduledModel
	deleted int64 // the target's offset below which all was consumed
}

// A scheduleRun is a seeded workload, and what each power cut during it left.
type scheduleRun struct {
	*nodetest.Node
	t      *testing.T
	random *rand.Rand

	mu sync.Mutex
	scheduleCut
	cuts []scheduleCut
}

func (r *scheduleRun) note(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

func (r *scheduleRun) produce(builder *batch.Builder) {
	if got := nodetest.Produced(r.Do(nodetest.ProduceRequest(scheduleTopic, 0, builder.Build()))); got.ErrorCode != 0 {
		r.t.Fatalf("got %+v", got)
	}
}

// schedule sends records of which a few are due late, and so are carried forward.
func (r *scheduleRun) schedule(count, valueBytes int) {
	builder, first := batch.NewBuilder(), len(r.records)
	for i := range count {
		m := scheduledModel{due: time.Now().Add(time.Duration(r.random.IntN(4)) * 4 * time.Second)}
		value := make([]byte, valueBytes)
		if i%5 == 0 {
			m.due, value = m.due.Add(10*time.Minute), nil
		}
		r.note(func() { r.records = append(r.records, m) })
		number := fmt.Append(nil, first+i)
		builder.Add(0, number, value, batch.Header{Key: "schedule-id", Value: number},
			batch.Header{Key: "deliver-at", Value: fmt.Append(nil, m.due.UnixMilli())})
	}
	r.produce(builder)
	r.note(func() {
		for i := range count {
			r.records[first+i].acknowledged = true
		}
	})
}

func (r *scheduleRun) cancel(number int) {
	if r.records[number].due.After(time.Now()) {
		builder := batch.NewBuilder()
		builder.Add(0, nil, nil, batch.Header{Key: "schedule-cancel", Value: fmt.Append(nil, number)})
		r.note(func() { r.records[number].cancelSent = true })
		r.produce(builder)
		r.note(func() { r.records[number].cancelled = true })
	}
}

// consume deletes what has been delivered, which only the checkpoints then tell of.
func (r *scheduleRun) consume() {
	var numbers []int
	end := eachDelivery(r.t, r.Node, r.deleted, func(number int, _ time.Time) { numbers = append(numbers, number) })
	r.note(func() {
		for _, number := range numbers {
			r.records[number].consumed = true
		}
		r.deleted = end
	})
	r.Do(&kmsg.DeleteRecordsRequest{TimeoutMillis: 5000, Topics: []kmsg.DeleteRecordsRequestTopic{{
		Topic: "t", Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: end}},
	}}})
}

// eachDelivery reads the target from an offset, and returns its end.
func eachDelivery(t *testing.T, n *nodetest.Node, offset int64, f func(number int, at time.Time)) int64 {
	for {
		rest := nodetest.Fetched(n.Do(nodetest.FetchRequest("t", offset)))[0].RecordBatches
		if len(rest) == 0 {
			return offset
		}
		for ; len(rest) > 0; rest = rest[batch.Batch(rest).Size():] {
			for record, err := range batch.Batch(rest[:batch.Batch(rest).Size()]).Records() {
				must(t, err)
				number, _ := strconv.Atoi(string(record.Key))
				f(number, time.UnixMilli(record.Timestamp))
				offset = record.Offset + 1
			}
		}
	}
}

// runScheduleWithCuts cuts the power at every change to the disk. A sync of a
// segment whose path has unsynced in it does nothing.
func runScheduleWithCuts(t *testing.T, seed uint64, unsynced string) []scheduleCut {
	r := &scheduleRun{Node: nodetest.Start(t), t: t, random: rand.New(rand.NewPCG(seed, 0))}
	r.CreateTopic("t", 1)
	r.CreateTopic(scheduleTopic, 1)
	skip := skipSyncs(unsynced)
	r.FS.SetHook(func(op vfs.Op) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if op.Mutates() {
			r.cuts = append(r.cuts, scheduleCut{r.FS.PowerCut(seed<<32 + uint64(len(r.cuts))), slices.Clone(r.records), r.deleted})
		}
		return skip(op)
	})
	r.schedule(260, 1400) // enough for an index on disk, and then for a sweep
	for range 12 {
		switch r.random.IntN(4) {
		case 0:
			r.schedule(3, 10)
		case 1:
			r.consume()
		default:
			r.cancel(r.random.IntN(len(r.records)) / 5 * 5)
		}
		time.Sleep(2500 * time.Millisecond)
	}
	if r.Offset(scheduleTopic, 0, replica.Earliest) < 260 {
		t.Errorf("seed %d: nothing was carried forward", seed)
	}
	must(t, r.Close())
	return r.cuts
}

// check recovers, lets everything fall due, and returns the first broken promise.
func (c scheduleCut) check(t *testing.T) (err error) {
	n := nodetest.StartOn(t, c.files, "connections.max.idle.ms=3600000")
	defer func() { must(t, n.Close()) }()
	time.Sleep(11 * time.Minute)
	delivered := make([]bool, len(c.records))
	eachDelivery(t, n, c.deleted, func(number int, at time.Time) {
		if m := c.records[number]; delivered[number] || m.consumed || m.cancelled || at.Before(m.due) {
			err = fmt.Errorf("record %d is %+v, yet is delivered at %v; before too: %t", number, m, at, delivered[number])
		}
		delivered[number] = true
	})
	for number, m := range c.records {
		if m.acknowledged && !m.cancelSent && !m.consumed && !delivered[number] {
			return fmt.Errorf("record %d is %+v, yet is never delivered", number, m)
		}
	}
	return err
}

func TestScheduledRecordsAreDeliveredOnceAcrossAPowerCut(t *testing.T) {
	checkEveryCut(t, *scheduleSeeds, func(t *testing.T, seed uint64) []scheduleCut { return runScheduleWithCuts(t, seed, "") })
}

func TestTheScheduleCheckFailsWithoutEitherLogsFsyncs(t *testing.T) {
	for _, unsynced := range []string{scheduleTopic, "/t-"} {
		synctest.Test(t, func(t *testing.T) {
			if !slices.ContainsFunc(runScheduleWithCuts(t, 0, unsynced), func(c scheduleCut) bool { return c.check(t) != nil }) {
				t.Errorf("nothing was noticed with %s unsynced", unsynced)
			}
		})
	}
}
