package simulation

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// applyCrash calls crash and reports true, unless more disks would then lose data than the durability
// guarantee covers. With fsync off, any crash counts as a lost disk.
func (w *world) applyCrash(in injection, wipes bool, crash func()) bool {
	w.crashMu.Lock()
	defer w.crashMu.Unlock()
	if (wipes || !w.fsync) && !w.allowDataLoss(in.node) {
		return false
	}
	crash()
	w.supervisors[in.node].down(in.duration)
	return true
}

func (w *world) kill(in injection) bool { return w.applyCrash(in, false, func() { w.Kill(in.node) }) }

func (w *world) powerCut(in injection) bool {
	return w.applyCrash(in, false, func() { w.PowerCut(in.seed, in.node) })
}

func (w *world) wipe(in injection) bool { return w.applyCrash(in, true, func() { w.Wipe(in.node) }) }

// crashAndRevoke kills a node or cuts its power. It usually revokes the node's lease too, so that the other
// nodes need not wait for it to expire.
func (w *world) crashAndRevoke(in injection) bool {
	return w.applyCrash(in, false, func() {
		if in.seed%8 < 6 {
			w.Pause(in.node)
			w.RevokeLease(in.node)
		}
		if in.seed%2 == 0 {
			w.PowerCut(in.seed, in.node)
		} else {
			w.Kill(in.node)
		}
	})
}

// crashAtWrite cuts a node's power just before one of its next disk writes, even while it is starting.
func (w *world) crashAtWrite(in injection) bool {
	var left atomic.Int32
	left.Store(1 + w.random.Int32N(pick[int32](w, 5, 50)))
	w.SetDiskHook(in.node, func(op vfs.Op) error {
		if op.Mutates() && left.Add(-1) == 0 {
			w.logf("node %d crashes before the %s of %s", in.node, op.Kind, op.Path)
			if !w.powerCut(in) {
				w.logf("that fault was skipped")
			}
		}
		return nil
	})
	return true
}

// crashAll crashes every node: by a power cut where the durability guarantee covers that, and otherwise by a
// kill. With fsync off, every replica is then unverified, although none has lost anything.
func (w *world) crashAll(in injection) bool {
	w.crashMu.Lock()
	defer w.crashMu.Unlock()
	if !w.fsync && !w.allowDataLoss(w.IDs()...) {
		return false
	}
	if (w.fsync || w.lossy) && in.seed%4 > 0 {
		w.logf("by a power cut")
		w.PowerCut(in.seed, w.IDs()...)
	} else {
		w.Kill(w.IDs()...)
	}
	for _, id := range w.IDs() {
		w.supervisors[id].down(w.upTo(in.duration))
	}
	return true
}

// crashTwoLeaders crashes a leader, and then the next leader before its followers have fetched much.
func (w *world) crashTwoLeaders(in injection) bool {
	first, delay := w.leader(in.partition), w.upTo(pick(w, 5*time.Millisecond, 100*time.Millisecond))
	if first == meta.NoLeader {
		return false
	}
	in.node = first
	if !w.crashAndRevoke(in) {
		return false
	}
	if await(w.healing, 3*time.Second, func() bool {
		in.node = w.leader(in.partition)
		return in.node != first && in.node != meta.NoLeader
	}) {
		time.Sleep(delay)
		if w.crashAndRevoke(in) {
			w.logf("node %d follows node %d", in.node, first)
		}
	}
	return true
}

// crashWithLaggard stalls a follower until it has left the ISR and missed some records, and then crashes the
// leader.
func (w *world) crashWithLaggard(in injection) bool {
	if in.node = w.leader(in.partition); in.node == meta.NoLeader || in.node == in.other {
		return false
	}
	w.Cut(in.node, in.other, testbed.Stalled)
	defer w.Cut(in.node, in.other, testbed.Open)
	await(w.healing, 5*time.Second, func() bool { return !slices.Contains(states(w.View())[in.partition].ISR, in.other) })
	time.Sleep(200 * time.Millisecond)
	w.awaitInFlight()
	w.logf("node %d crashes", in.node)
	return w.crashAndRevoke(in)
}

func (w *world) restart(in injection) bool {
	w.background.Go(func() {
		if err := w.Stop(in.node); err != nil {
			w.logf("%v", err)
		}
		w.supervisors[in.node].down(in.duration)
	})
	return true
}
