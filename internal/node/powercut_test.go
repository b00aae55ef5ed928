package node_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// A topicModel is what a client knows of a topic with one partition, whose
// record at each offset is that offset's number.
type topicModel struct {
	created, deleting, deleted bool
	acknowledged, sent         int64 // ends
	start, startAsked          int64
}

// A cutRun is a seeded workload, and what each power cut during it left.
type cutRun struct {
	mu     sync.Mutex
	topics map[string]topicModel
	cuts   []cut
}

type cut struct {
	files  *vfs.Memory
	topics map[string]topicModel
}

func (r *cutRun) note(name string, change func(*topicModel)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	topic := r.topics[name]
	change(&topic)
	r.topics[name] = topic
}

// numbered returns the one batch that an idempotent producer sends for an offset.
func numbered(topic string, offset int64) *kmsg.ProduceRequest {
	builder := batch.NewBuilder()
	builder.ProducerID, builder.ProducerEpoch, builder.BaseSequence = 1, 0, int32(offset)
	builder.Add(time.Now().UnixMilli(), make([]byte, 300), fmt.Append(nil, offset))
	return nodetest.ProduceRequest(topic, 0, builder.Build())
}

const redoFiles = "@redo"

// skipSyncs returns a hook under which a sync of a segment whose path has unsynced in it
// does nothing, unless unsynced is empty. So that the check notices the loss before recovery
// does, it lets through no redo record or sync mark, and spares the first sync, which a checkpoint follows.
// If unsynced is redoFiles, the redo log's syncs do nothing, and all else works.
func skipSyncs(unsynced string) func(vfs.Op) error {
	synced := map[string]bool{}
	return func(op vfs.Op) error {
		switch {
		case unsynced == "":
		case unsynced == redoFiles:
			if op.Kind == vfs.OpSync && strings.Contains(op.Path, redoFiles) {
				return vfs.ErrSkipSync
			}
		case strings.Contains(op.Path, redoFiles):
			return nodetest.WithoutRedo(nil)(op)
		case op.Kind == vfs.OpWrite && strings.HasSuffix(op.Path, "@synced"):
			return syscall.EIO
		case op.Kind != vfs.OpSync || !strings.Contains(op.Path, unsynced) || !strings.HasSuffix(op.Path, ".log"):
		case synced[op.Path]:
			return vfs.ErrSkipSync
		default:
			synced[op.Path] = true
		}
		return nil
	}
}

// runWithCuts cuts the power at every change to the disk, under skipSyncs.
func runWithCuts(t *testing.T, seed uint64, unsynced string) []cut {
	skip := skipSyncs(unsynced)
	n, random := nodetest.Start(t), rand.New(rand.NewPCG(seed, 0))
	r := &cutRun{topics: map[string]topicModel{}}
	n.FS.SetHook(func(op vfs.Op) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if op.Mutates() {
			r.cuts = append(r.cuts, cut{n.FS.PowerCut(seed<<32 + uint64(len(r.cuts))), maps.Clone(r.topics)})
		}
		return skip(op)
	})
	var live []string
	for step := range 30 {
		action := random.IntN(12)
		if len(live) == 0 || action == 0 {
			name := fmt.Sprint("t", step)
			n.CreateTopic(name, 1, "segment.ms=4000")
			r.note(name, func(m *topicModel) { m.created = true })
			live = append(live, name)
			continue
		}
		name := live[random.IntN(len(live))]
		switch known := r.topics[name]; action {
		case 1:
			r.note(name, func(m *topicModel) { m.deleting = true })
			n.Do(&kmsg.DeleteTopicsRequest{TimeoutMillis: 1000, TopicNames: []string{name}})
			r.note(name, func(m *topicModel) { m.deleted = true })
			live = slices.DeleteFunc(live, func(other string) bool { return other == name })
		case 2:
			start := known.start + random.Int64N(known.sent-known.start+1)
			r.note(name, func(m *topicModel) { m.startAsked = start })
			n.Do(&kmsg.DeleteRecordsRequest{Topics: []kmsg.DeleteRecordsRequestTopic{{
				Topic: name, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: start}},
			}}})
			r.note(name, func(m *topicModel) { m.start = start })
		case 3, 4:
			time.Sleep(3 * time.Second) // segments roll and checkpoints fall due
		default:
			inFlight := 1 + random.Int64N(4)
			r.note(name, func(m *topicModel) { m.sent += inFlight })
			for i := range inFlight {
				n.Send(numbered(name, known.sent+i))
			}
			for range inFlight {
				if got := nodetest.Produced(n.Receive()); got.ErrorCode != 0 {
					t.Fatalf("seed %d: got %+v", seed, got)
				}
				r.note(name, func(m *topicModel) { m.acknowledged++ })
			}
		}
	}
	must(t, n.Close())
	return r.cuts
}

// check recovers, resends what was not acknowledged, and returns the first
// broken promise.
func (c cut) check(t *testing.T) error {
	n := nodetest.StartOn(t, c.files)
	defer func() { must(t, n.Close()) }()
	for name, m := range c.topics {
		exists := n.Cluster.Topic(name) != nil
		if exists && m.deleted || !exists && m.created && !m.deleting {
			return fmt.Errorf("%s is %+v, yet its existence is %t", name, m, exists)
		}
		if !exists {
			continue
		}
		if code := nodetest.Fetched(n.Do(nodetest.FetchRequest(name, m.startAsked)))[0].ErrorCode; code != 0 {
			return fmt.Errorf("%s is %+v, yet a fetch gives error %d", name, m, code)
		}
		start, end := n.Offset(name, 0, replica.Earliest), n.Offset(name, 0, replica.Latest)
		if start != m.start && start != m.startAsked || end < m.acknowledged || end > m.sent {
			return fmt.Errorf("%s is %+v, yet holds offsets %d to %d", name, m, start, end)
		}
		var want []string
		for offset := start; offset < m.sent; offset++ {
			want = append(want, fmt.Sprint(offset))
			if offset >= m.acknowledged {
				n.Do(numbered(name, offset))
			}
		}
		if got := n.ReadAll(name, 0); !slices.Equal(got, want) {
			return fmt.Errorf("%s is %+v, yet after the retries holds %v", name, m, got)
		}
	}
	return nil
}

// checkEveryCut runs a workload once for each seed, and checks all its power cuts.
func checkEveryCut[C interface{ check(*testing.T) error }](t *testing.T, seeds uint64, run func(t *testing.T, seed uint64) []C) {
	total := 0
	for seed := range seeds {
		synctest.Test(t, func(t *testing.T) {
			for i, c := range run(t, seed) {
				if err := c.check(t); err != nil {
					t.Fatalf("seed %d, cut %d: %v", seed, i, err)
				}
				total++
			}
		})
	}
	t.Logf("%d power cuts", total)
}

func TestNothingAcknowledgedIsLostToAPowerCut(t *testing.T) {
	checkEveryCut(t, 10, func(t *testing.T, seed uint64) []cut {
		return runWithCuts(t, seed, "")
	})
}

func TestThePowerCutCheckFailsWithoutTheSegmentsOrTheRedoLogsFsyncs(t *testing.T) {
	for _, unsynced := range []string{".log", redoFiles} {
		synctest.Test(t, func(t *testing.T) {
			if !slices.ContainsFunc(runWithCuts(t, 0, unsynced), func(c cut) bool { return c.check(t) != nil }) {
				t.Errorf("no loss was noticed without the fsyncs of %s", unsynced)
			}
		})
	}
}
