package simulation

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/testkit/history"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

const faultsPerSchedule = 8

// An injection says where a fault is applied, and for how long.
type injection struct {
	partition history.Partition
	node      int32 // often the partition's leader
	other     int32 // another node
	duration  time.Duration
	seed      uint64
}

// A fault is one kind of failure. Its apply function reports whether it could be applied.
type fault struct {
	name  string
	apply func(*world, injection) bool
}

var faults = []fault{
	{"kill", (*world).kill},
	{"power cut", (*world).powerCut},
	{"crash at a disk write", (*world).crashAtWrite},
	{"crash of all", (*world).crashAll},
	{"crash of two successive leaders", (*world).crashTwoLeaders},
	{"crash of two successive leaders", (*world).crashTwoLeaders}, // listed twice, since it rarely hits the moment that matters
	{"clean restart", (*world).restart},
	{"wiped disk", (*world).wipe},
	{"restored copy", (*world).restore},
	{"restored copy", (*world).restore},
	{"changed bytes in files", (*world).damageFiles},
	{"changed byte under a running node", (*world).damageRunning},
	{"changed bytes on every replica", (*world).damageEveryReplica},
	{"full disk", (*world).fillDisks},
	{"failing writes", (*world).failWrites},
	{"failing fsyncs", (*world).failSyncs},
	{"hung disk", (*world).hangDisk},
	{"wrong clock", (*world).setWrongClock},
	{"pause", func(w *world, in injection) bool {
		w.Pause(in.node)
		return w.undoLater(in, func() { w.Resume(in.node) })
	}},
	{"isolation", func(w *world, in injection) bool {
		w.cut(in, testbed.Stalled, append(w.IDs(), testbed.Clients)...)
		return w.cutStore(in)
	}},
	{"cut from all but clients", func(w *world, in injection) bool { return w.cut(in, w.cutKind(), w.IDs()...) && w.cutStore(in) }},
	{"cut from the nodes", func(w *world, in injection) bool { return w.cut(in, w.cutKind(), w.IDs()...) }},
	{"cut from one node", func(w *world, in injection) bool { return w.cut(in, w.cutKind(), in.other) }},
	{"cut from clients", func(w *world, in injection) bool { return w.cut(in, w.cutKind(), testbed.Clients) }},
	{"cut from the store", (*world).cutStore},
	{"crash of a leader with a lagging follower", (*world).crashWithLaggard},
	{"revoked lease", func(w *world, in injection) bool {
		w.RevokeLease(in.node)
		return true
	}},
	{"no quorum", func(w *world, in injection) bool {
		w.SetQuorum(false)
		return w.undoLater(in, func() { w.SetQuorum(true) })
	}},
	{"lost answers", func(w *world, _ injection) bool {
		for _, id := range w.IDs() {
			w.LoseAnswers(id, w.random.IntN(4))
		}
		return true
	}},
	{"late commits", func(w *world, in injection) bool {
		for _, id := range w.IDs() {
			w.DelayCommits(id, w.upTo(in.duration), w.upTo(in.duration))
		}
		return true
	}},
	{"slow store", func(w *world, in injection) bool {
		w.SetStoreLatency(in.node, w.upTo(500*time.Millisecond))
		return w.undoLater(in, func() { w.SetStoreLatency(in.node, time.Millisecond) })
	}},
	{"slow fsyncs", func(w *world, in injection) bool {
		w.SetSyncDelay(in.node, w.upTo(time.Second))
		return w.undoLater(in, func() { w.SetSyncDelay(in.node, w.syncDelay) })
	}},
	{"clock jump", (*world).jumpClock},
	{"reassignment", (*world).reassign},
	{"preferred election", func(w *world, in injection) bool {
		return w.ask(in.other, &kmsg.ElectLeadersRequest{Version: 2, TimeoutMillis: 1000})
	}},
}

// targets are the partitions at whose leaders faults are aimed.
var targets = []history.Partition{
	{Topic: "ledger"}, {Topic: "ledger", Index: 1}, {Topic: "trimmed"}, {Topic: "expiring"},
	{Topic: "__consumer_offsets"}, {Topic: "__transaction_state"},
}

// injectFaults applies the schedule's faults. It draws them from only a few kinds, so that those kinds often
// overlap.
func (w *world) injectFaults() {
	kinds := make([]fault, 2+w.random.IntN(8))
	for i := range kinds {
		kinds[i] = pick(w, faults...)
	}
	restores := slices.ContainsFunc(kinds, func(f fault) bool { return f.name == "restored copy" })
	time.Sleep(w.upTo(1500 * time.Millisecond))
	for range faultsPerSchedule {
		f := pick(w, kinds...)
		in := injection{partition: pick(w, targets...), node: pick(w, w.IDs()...), seed: w.random.Uint64()}
		in.duration = w.upTo(pick(w, 100*time.Millisecond, 2*time.Second, 5*time.Second, 8*time.Second))
		if restores {
			w.backUp()
		}
		w.awaitInFlight()
		if leader := w.leader(in.partition); w.random.IntN(3) > 0 && leader != meta.NoLeader {
			in.node = leader
		}
		in.other = pick(w, meta.Except(w.IDs(), in.node)...)
		w.logf("%s: node %d (and %d), %s, for %v", f.name, in.node, in.other, in.partition, in.duration)
		if f.apply(w, in) {
			w.tally.faults[f.name]++
		} else {
			w.logf("that fault was skipped")
		}
		time.Sleep(w.upTo(pick(w, 50*time.Millisecond, 2*time.Second, 4*time.Second)))
	}
}

// awaitInFlight makes the clients send requests, and returns while those are in flight: soon after they are
// sent, or just as the first are acknowledged.
func (w *world) awaitInFlight() {
	before, delay := w.load.Acknowledged(), w.upTo(60*time.Millisecond)
	w.load.Burst()
	if w.random.IntN(2) == 0 {
		time.Sleep(delay)
	} else {
		await(w.healing, 200*time.Millisecond, func() bool { return w.load.Acknowledged() > before })
	}
}

func (w *world) leader(p history.Partition) int32 {
	if state, ok := states(w.View())[p]; ok {
		return state.Leader
	}
	return meta.NoLeader
}

// undoLater undoes a fault after its duration, or when the schedule ends all faults.
func (w *world) undoLater(in injection, undo func()) bool {
	w.background.Go(func() {
		worker.Sleep(w.healing, in.duration)
		undo()
	})
	return true
}

func (w *world) cutKind() testbed.LinkState {
	return pick(w, testbed.Stalled, testbed.Stalled, testbed.Reset)
}

// cut cuts the traffic from a node to the others, from the others to the node, or both.
func (w *world) cut(in injection, state testbed.LinkState, others ...int32) bool {
	ways := pick(w, "out", "in", "both", "both")
	set := func(state testbed.LinkState) {
		for _, other := range meta.Except(others, in.node) {
			if ways != "in" {
				w.Cut(in.node, other, state)
			}
			if ways != "out" {
				w.Cut(other, in.node, state)
			}
		}
	}
	w.logf("%s, with resets: %v", ways, state == testbed.Reset)
	set(state)
	return w.undoLater(in, func() { set(testbed.Open) })
}

func (w *world) cutStore(in injection) bool {
	w.SetStoreCut(in.node, true)
	return w.undoLater(in, func() { w.SetStoreCut(in.node, false) })
}

func (w *world) jumpClock(in injection) bool {
	const furthest = 3 * time.Second
	to := w.upTo(2*furthest) - furthest
	w.logf("to %v ahead", to)
	w.MoveClock(to-w.clocks[in.node], in.node)
	w.clocks[in.node], w.ahead, w.behind = to, max(w.ahead, to), max(w.behind, -to)
	return true
}

// setWrongClock moves a node's clock by a minute to a year. A schedule always picks the same node. The
// checker makes no allowance for this error.
func (w *world) setWrongClock(in injection) bool {
	w.wrongNode = cmp.Or(w.wrongNode, in.node)
	in.node = w.wrongNode
	by := pick(w, time.Minute, 3*time.Hour, 30*24*time.Hour, 365*24*time.Hour) * time.Duration(pick(w, 1, -1))
	w.logf("node %d, by %v", in.node, by)
	w.MoveClock(by, in.node)
	if w.random.IntN(2) == 0 {
		pick(w, w.kill, w.restart)(injection{node: in.node, duration: w.upTo(in.duration)})
	}
	if w.random.IntN(3) == 0 {
		return true // it stays wrong
	}
	in.duration *= 2
	return w.undoLater(in, func() { w.MoveClock(-by, in.node) })
}

// reassign moves a partition to two or three replicas, or cancels its move.
func (w *world) reassign(in injection) bool {
	replicas := w.IDs()
	w.random.Shuffle(len(replicas), func(i, j int) { replicas[i], replicas[j] = replicas[j], replicas[i] })
	if replicas = replicas[:pick(w, 0, 2, 2, 3, 3, 3)]; len(replicas) == 0 {
		replicas = nil
	}
	w.logf("to %v", replicas)
	return w.ask(in.other, &kmsg.AlterPartitionAssignmentsRequest{TimeoutMillis: 1000,
		Topics: []kmsg.AlterPartitionAssignmentsRequestTopic{{
			Topic: in.partition.Topic, Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{
				{Partition: in.partition.Index, Replicas: replicas},
			},
		}}})
}

// ask sends an operator's request, and reports whether it was answered.
func (w *world) ask(id int32, req kmsg.Request) bool {
	ctx, cancel := context.WithTimeout(w.healing, time.Second)
	defer cancel()
	socket, err := w.Dial(ctx, "tcp", w.Addr(id))
	if err != nil {
		return false
	}
	conn := peer.NewConn(socket)
	defer conn.Close()
	_, err = conn.Do(ctx, req)
	return err == nil
}
