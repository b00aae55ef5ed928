package simulation

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/testkit/history"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

const faultsPerSchedule = 8

// A blow is where and for how long a fault strikes.
type blow struct {
	partition history.Partition
	node      int32 // often the partition's leader
	other     int32 // another node
	lasts     time.Duration
	seed      uint64
}

// A fault reports whether it could be applied.
type fault struct {
	name  string
	apply func(*world, blow) bool
}

var faults = []fault{
	{"kill", (*world).kill},
	{"power cut", (*world).powerCut},
	{"crash at a disk write", (*world).crashAtWrite},
	{"crash of all", (*world).crashAll},
	{"crash of two leaders in turn", (*world).crashInTurn},
	{"crash of two leaders in turn", (*world).crashInTurn}, // twice, since it takes luck to matter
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
	{"pause", func(w *world, b blow) bool {
		w.Pause(b.node)
		return w.later(b, func() { w.Resume(b.node) })
	}},
	{"isolation", func(w *world, b blow) bool {
		w.cut(b, testbed.Stalled, append(w.IDs(), testbed.Clients)...)
		return w.cutStore(b)
	}},
	{"cut from all but clients", func(w *world, b blow) bool { return w.cut(b, w.cutKind(), w.IDs()...) && w.cutStore(b) }},
	{"cut from the nodes", func(w *world, b blow) bool { return w.cut(b, w.cutKind(), w.IDs()...) }},
	{"cut from one node", func(w *world, b blow) bool { return w.cut(b, w.cutKind(), b.other) }},
	{"cut from clients", func(w *world, b blow) bool { return w.cut(b, w.cutKind(), testbed.Clients) }},
	{"cut from the store", (*world).cutStore},
	{"crash of a leader with a lagging follower", (*world).crashWithLaggard},
	{"revoked lease", func(w *world, b blow) bool {
		w.RevokeLease(b.node)
		return true
	}},
	{"no quorum", func(w *world, b blow) bool {
		w.SetQuorum(false)
		return w.later(b, func() { w.SetQuorum(true) })
	}},
	{"lost answers", func(w *world, _ blow) bool {
		for _, id := range w.IDs() {
			w.LoseAnswers(id, w.random.IntN(4))
		}
		return true
	}},
	{"late commits", func(w *world, b blow) bool {
		for _, id := range w.IDs() {
			w.DelayCommits(id, w.upTo(b.lasts), w.upTo(b.lasts))
		}
		return true
	}},
	{"slow store", func(w *world, b blow) bool {
		w.SetStoreLatency(b.node, w.upTo(500*time.Millisecond))
		return w.later(b, func() { w.SetStoreLatency(b.node, time.Millisecond) })
	}},
	{"slow fsyncs", func(w *world, b blow) bool {
		w.SetSyncDelay(b.node, w.upTo(time.Second))
		return w.later(b, func() { w.SetSyncDelay(b.node, w.syncDelay) })
	}},
	{"clock jump", (*world).jumpClock},
	{"reassignment", (*world).reassign},
	{"preferred election", func(w *world, b blow) bool {
		return w.ask(b.other, &kmsg.ElectLeadersRequest{Version: 2, TimeoutMillis: 1000})
	}},
}

// targets are the partitions at whose leaders faults are aimed.
var targets = []history.Partition{
	{Topic: "ledger"}, {Topic: "ledger", Index: 1}, {Topic: "trimmed"}, {Topic: "expiring"},
	{Topic: "__consumer_offsets"}, {Topic: "__transaction_state"},
}

// dealFaults draws from a few kinds only, so that those meet each other often.
func (w *world) dealFaults() {
	kinds := make([]fault, 2+w.random.IntN(8))
	for i := range kinds {
		kinds[i] = pick(w, faults...)
	}
	restores := slices.ContainsFunc(kinds, func(f fault) bool { return f.name == "restored copy" })
	time.Sleep(w.upTo(1500 * time.Millisecond))
	for range faultsPerSchedule {
		f := pick(w, kinds...)
		b := blow{partition: pick(w, targets...), node: pick(w, w.IDs()...), seed: w.random.Uint64()}
		b.lasts = w.upTo(pick(w, 100*time.Millisecond, 2*time.Second, 5*time.Second, 8*time.Second))
		if restores {
			w.backUp()
		}
		w.stir()
		if leader := w.leader(b.partition); w.random.IntN(3) > 0 && leader != meta.NoLeader {
			b.node = leader
		}
		b.other = pick(w, meta.Except(w.IDs(), b.node)...)
		w.tell("%s: node %d (and %d), %s, for %v", f.name, b.node, b.other, b.partition, b.lasts)
		if f.apply(w, b) {
			w.tally.faults[f.name]++
		} else {
			w.tell("that was left out")
		}
		time.Sleep(w.upTo(pick(w, 50*time.Millisecond, 2*time.Second, 4*time.Second)))
	}
}

// stir returns when requests are in flight: soon after they are sent, or just as the
// first are acknowledged.
func (w *world) stir() {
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

// later undoes a fault when it has lasted its time, or at the healing.
func (w *world) later(b blow, undo func()) bool {
	w.errands.Go(func() {
		sleep(w.healing, b.lasts)
		undo()
	})
	return true
}

func (w *world) cutKind() testbed.LinkState {
	return pick(w, testbed.Stalled, testbed.Stalled, testbed.Reset)
}

// cut cuts what goes from a node to the others, what comes back, or both.
func (w *world) cut(b blow, state testbed.LinkState, others ...int32) bool {
	ways := pick(w, "out", "in", "both", "both")
	set := func(state testbed.LinkState) {
		for _, other := range meta.Except(others, b.node) {
			if ways != "in" {
				w.Cut(b.node, other, state)
			}
			if ways != "out" {
				w.Cut(other, b.node, state)
			}
		}
	}
	w.tell("%s, with resets: %v", ways, state == testbed.Reset)
	set(state)
	return w.later(b, func() { set(testbed.Open) })
}

func (w *world) cutStore(b blow) bool {
	w.SetStoreCut(b.node, true)
	return w.later(b, func() { w.SetStoreCut(b.node, false) })
}

func (w *world) jumpClock(b blow) bool {
	const furthest = 3 * time.Second
	to := w.upTo(2*furthest) - furthest
	w.tell("to %v ahead", to)
	w.MoveClock(to-w.clocks[b.node], b.node)
	w.clocks[b.node], w.ahead, w.behind = to, max(w.ahead, to), max(w.behind, -to)
	return true
}

// setWrongClock has one node's clock, always the same in a schedule, be wrong by a minute
// to a year. The checker makes no allowance for that.
func (w *world) setWrongClock(b blow) bool {
	w.wrongNode = cmp.Or(w.wrongNode, b.node)
	b.node = w.wrongNode
	by := pick(w, time.Minute, 3*time.Hour, 30*24*time.Hour, 365*24*time.Hour) * time.Duration(pick(w, 1, -1))
	w.tell("node %d, by %v", b.node, by)
	w.MoveClock(by, b.node)
	if w.random.IntN(2) == 0 {
		pick(w, w.kill, w.restart)(blow{node: b.node, lasts: w.upTo(b.lasts)})
	}
	if w.random.IntN(3) == 0 {
		return true // it stays wrong
	}
	b.lasts *= 2
	return w.later(b, func() { w.MoveClock(-by, b.node) })
}

// reassign moves a partition to two or three replicas, or cancels its move.
func (w *world) reassign(b blow) bool {
	replicas := w.IDs()
	w.random.Shuffle(len(replicas), func(i, j int) { replicas[i], replicas[j] = replicas[j], replicas[i] })
	if replicas = replicas[:pick(w, 0, 2, 2, 3, 3, 3)]; len(replicas) == 0 {
		replicas = nil
	}
	w.tell("to %v", replicas)
	return w.ask(b.other, &kmsg.AlterPartitionAssignmentsRequest{TimeoutMillis: 1000, Topics: []kmsg.AlterPartitionAssignmentsRequestTopic{{
		Topic: b.partition.Topic, Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{Partition: b.partition.Index, Replicas: replicas}},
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
