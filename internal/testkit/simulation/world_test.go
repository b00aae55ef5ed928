package simulation

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/history"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
	"github.com/pawlmq/pawl/internal/testkit/workload"
)

// patience is how long, in the bubble's time, the cluster has for each step of its recovery.
const patience = time.Minute

// A world is one schedule's cluster and clients.
type world struct {
	*testbed.Bed
	load   *workload.Load
	seed   uint64
	random *rand.Rand // only for the goroutine that injects the faults
	tally  *tally
	// faultLog lists the faults. log has the same lines among all that the nodes and clients log.
	faultLog, log nodetest.Buffer

	fsync bool
	// lossy lifts the limit on how many disks lose data.
	lossy bool
	// syncDelay is how long an fsync usually takes.
	syncDelay time.Duration
	// clocks has how far ahead each node's clock is. ahead and behind are the extremes so far.
	clocks        map[int32]time.Duration
	ahead, behind time.Duration
	// wrongNode is the node whose clock may be far off, or 0 if there is none.
	wrongNode int32
	backups   map[int32][]*vfs.Memory // the oldest first

	elections sync.Map // the set of leader epochs, after each partition's first, that had a leader

	healing     context.Context // ends when the faults do
	background  sync.WaitGroup  // the goroutines that undo faults
	supervisors map[int32]*supervisor
	crashMu     sync.Mutex // held while a crash is decided on and applied
}

func newWorld(seed uint64, sum *tally) *world {
	return &world{
		seed: seed, random: rand.New(rand.NewPCG(seed, 0)), tally: sum,
		clocks: map[int32]time.Duration{}, backups: map[int32][]*vfs.Memory{}, supervisors: map[int32]*supervisor{},
	}
}

// failureReport is what a failed schedule prints.
func (w *world) failureReport() string {
	report := fmt.Sprintf("the schedule of -seed %d:\n%s", w.seed, &w.faultLog)
	if *showLogs {
		report += fmt.Sprintf("the logs:\n%s", &w.log)
	}
	return report
}

func (w *world) simulate(t *testing.T) {
	defer func() {
		if strings.Contains(w.log.String(), "internal error") {
			t.Error("a node panicked")
		}
		if t.Failed() {
			t.Log(w.failureReport())
		}
	}()
	w.start(t)
	defer w.Close()
	defer w.load.Close()

	var heal context.CancelFunc
	w.healing, heal = context.WithCancel(t.Context())
	supervising, stopSupervisors := context.WithCancel(t.Context())
	var supervisors sync.WaitGroup
	defer supervisors.Wait()
	defer stopSupervisors()
	for _, id := range w.IDs() {
		w.supervisors[id] = &supervisor{world: w, id: id, wake: make(chan struct{}, 1)}
	}
	for _, s := range w.supervisors {
		supervisors.Go(func() { s.run(supervising) })
	}
	w.injectFaults()
	heal()
	w.heal()

	findings, totals := w.judge(t)
	for _, finding := range findings {
		t.Errorf("the checker finds: %v", finding)
	}
	w.tally.schedules++
	w.elections.Range(func(any, any) bool { w.tally.elections++; return true })
	w.tally.Add(totals)
	w.tally.truncations += strings.Count(w.log.String(), "dropping records that the leader does not have")
}

func (w *world) start(t *testing.T) {
	nodes := pick(w, 3, 3, 3, 3, 4, 5)
	w.fsync = w.random.IntN(5) > 0
	w.lossy = !w.fsync && w.random.IntN(3) == 0
	w.syncDelay = time.Duration(pick(w, 0, 1, 3, 10)) * time.Millisecond
	settings := map[string]string{
		"log.fsync.enable":                        fmt.Sprint(w.fsync),
		"broker.session.timeout.ms":               "2000",
		"replica.lag.time.max.ms":                 pick(w, "1500", "3000"),
		"replica.fetch.wait.max.ms":               "1000",
		"replica.fetch.max.bytes":                 pick(w, "300", "1048576", "1048576"),
		"leader.imbalance.check.interval.seconds": pick(w, "3", "30"),
		"log.flush.offset.checkpoint.interval.ms": pick(w, "1000", "5000"),
		"log.retention.check.interval.ms":         "2000",
		"log.roll.ms":                             pick(w, "2000", "600000"), // so that the coordinators' topics are compacted
		"log.scrub.interval.ms":                   "2000",
		"log.cleaner.backoff.ms":                  "3000",
		"offsets.topic.num.partitions":            pick(w, "1", "2"),
		"transaction.state.log.num.partitions":    pick(w, "1", "2"),
	}
	w.logf("%d nodes, lossy %v, fsyncs of %v, %v", nodes, w.lossy, w.syncDelay, settings)
	logger := slog.New(slog.NewTextHandler(&w.log, &slog.HandlerOptions{ReplaceAttr: shortTime}))
	var err error
	if w.Bed, err = testbed.Start(t.Context(), testbed.Config{Nodes: nodes, Settings: settings, Logger: logger}); err != nil {
		t.Fatal(err)
	}
	slowest := time.Duration(pick(w, 2, 10, 25)) * time.Millisecond
	parties := append(w.IDs(), testbed.Clients)
	for _, from := range parties {
		for _, to := range parties {
			w.SetLatency(from, to, w.upTo(slowest))
		}
	}
	for _, id := range w.IDs() {
		w.SetSyncDelay(id, w.syncDelay)
		w.SetStoreLatency(id, w.upTo(slowest))
		w.countElections(w.Node(id))
	}
	w.load, err = workload.Start(t.Context(), workload.Config{
		Brokers: w.Addrs(), Dial: w.Dial, Seed: w.seed, Pace: 800 * time.Millisecond, Scheduled: w.random.IntN(4) > 0, Logger: logger,
	})
	if err != nil {
		w.Close()
		t.Fatal(err)
	}
}

// countElections records each new leader that appears in a node's metadata.
func (w *world) countElections(n *node.Node) {
	n.Cluster.Listen(func(delta meta.Delta) {
		for _, topic := range delta.Topics {
			for index, state := range topic.Partitions {
				if !topic.IsScheduleTopic() && state.LeaderEpoch > 0 && state.Leader != meta.NoLeader {
					w.elections.Store(election{topic.Name, index, state.LeaderEpoch}, nil)
				}
			}
		}
	})
}

type election struct {
	topic string
	index int
	epoch int32
}

func (w *world) heal() {
	w.background.Wait()
	w.Heal()
	for _, id := range w.IDs() {
		w.SetDiskHook(id, nil)
		w.SetSyncDelay(id, w.syncDelay)
	}
	w.logf("healed")
}

func (w *world) judge(t *testing.T) (findings []history.Finding, totals history.Totals) {
	stuck := func(what string) {
		findings = append(findings, history.Finding{Kind: history.Stuck, Text: what})
	}
	down := func(id int32) bool { return w.Node(id) == nil }
	if !await(t.Context(), patience, func() bool { return !slices.ContainsFunc(w.IDs(), down) }) {
		stuck("a node does not start")
		return findings, totals
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	recorded := w.load.Finish(ctx, w.ahead, w.behind)
	recorded.Lossy = w.lossy
	w.logf("the load has ended")
	if !await(t.Context(), patience, func() bool { return w.healthProblem() == "" }) {
		stuck(w.healthProblem())
	}
	// The brokers write records of their own, which may be on their way to a follower.
	var found []history.Finding
	for range 10 {
		time.Sleep(330 * time.Millisecond)
		found, totals = history.Check(recorded, w.replicas(t))
		if !slices.ContainsFunc(found, func(f history.Finding) bool { return f.Kind == history.Diverged }) {
			break
		}
	}
	return append(found, findings...), totals
}

// states returns the metadata of every partition, or an empty map if view is nil.
func states(view *meta.Cluster) map[history.Partition]meta.Partition {
	all := map[history.Partition]meta.Partition{}
	if view != nil {
		for _, topic := range view.Topics() {
			for index, state := range topic.Partitions {
				all[history.Partition{Topic: topic.Name, Index: int32(index)}] = state
			}
		}
	}
	return all
}

// healthProblem describes unrepaired damage, or a partition that lacks a leader or a replica. It returns ""
// if the cluster is healthy.
func (w *world) healthProblem() string {
	w.crashMu.Lock()
	defer w.crashMu.Unlock()
	for id, s := range w.supervisors {
		if !s.scrubbed() {
			return fmt.Sprintf("node %d stays damaged", id)
		}
	}
	for p, state := range states(w.View()) {
		if state.Leader == meta.NoLeader || len(state.ISR) != len(state.Replicas) ||
			len(state.Adding)+len(state.Removing)+len(state.Unverified) > 0 {
			return fmt.Sprintf("%s stays as %+v", p, state)
		}
	}
	return ""
}

// replicas reads the logs from copies of the disks.
func (w *world) replicas(t *testing.T) (replicas []history.Replica) {
	assigned := map[history.Partition][]int32{}
	for p, state := range states(w.View()) {
		assigned[p] = state.Replicas
	}
	for _, id := range w.IDs() {
		held, err := workload.ReadReplicas(id, w.Disk(id).Kill(), testbed.DataDir)
		if err != nil {
			t.Fatal(err)
		}
		replicas = append(replicas, held...)
	}
	return workload.AddMissing(replicas, assigned)
}

// await reports whether done returned true within the limit. It polls often at first.
func await(ctx context.Context, limit time.Duration, done func() bool) bool {
	for start := time.Now(); !done(); {
		if waited := time.Since(start); waited >= limit || !worker.Sleep(ctx, min(time.Millisecond+waited/16, 200*time.Millisecond)) {
			return false
		}
	}
	return true
}

func pick[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(d.Microseconds()+1)) * time.Microsecond
}

const timeFormat = "04:05.000"

func shortTime(_ []string, attr slog.Attr) slog.Attr {
	if attr.Key == slog.TimeKey && attr.Value.Kind() == slog.KindTime {
		attr.Value = slog.StringValue(attr.Value.Time().Format(timeFormat))
	}
	return attr
}

func (w *world) logf(format string, args ...any) {
	line := fmt.Appendf(nil, "time=%s ***** %s\n", time.Now().Format(timeFormat), fmt.Sprintf(format, args...))
	_, _ = w.faultLog.Write(line)
	_, _ = w.log.Write(line)
}
