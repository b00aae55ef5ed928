package simulation

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// end applies a crash, if that is within the promise. With fsync off, any crash counts
// as a lost disk.
func (w *world) end(b blow, wipes bool, crash func()) bool {
	w.ending.Lock()
	defer w.ending.Unlock()
	if (wipes || !w.fsync) && !w.deplete(b.node) {
		return false
	}
	crash()
	w.keepers[b.node].down(b.lasts)
	return true
}

func (w *world) kill(b blow) bool { return w.end(b, false, func() { w.Kill(b.node) }) }

func (w *world) powerCut(b blow) bool { return w.end(b, false, func() { w.PowerCut(b.seed, b.node) }) }

func (w *world) wipe(b blow) bool { return w.end(b, true, func() { w.Wipe(b.node) }) }

// depose crashes a node either way, and mostly spares the others the wait for its lease.
func (w *world) depose(b blow) bool {
	return w.end(b, false, func() {
		if b.seed%8 < 6 {
			w.Pause(b.node)
			w.RevokeLease(b.node)
		}
		if b.seed%2 == 0 {
			w.PowerCut(b.seed, b.node)
		} else {
			w.Kill(b.node)
		}
	})
}

// crashAtWrite strikes just before one of the next changes to the disk, even during a start.
func (w *world) crashAtWrite(b blow) bool {
	var left atomic.Int32
	left.Store(1 + w.random.Int32N(pick[int32](w, 5, 50)))
	w.SetDiskHook(b.node, func(op vfs.Op) error {
		if op.Mutates() && left.Add(-1) == 0 {
			w.tell("node %d crashes before the %s of %s", b.node, op.Kind, op.Path)
			if !w.powerCut(b) {
				w.tell("that was left out")
			}
		}
		return nil
	})
	return true
}

// crashAll is a power cut where the promise covers that, and otherwise a kill. With
// fsync off, that leaves every replica suspect though none has lost anything.
func (w *world) crashAll(b blow) bool {
	w.ending.Lock()
	defer w.ending.Unlock()
	if !w.fsync && !w.deplete(w.IDs()...) {
		return false
	}
	if (w.fsync || w.lossy) && b.seed%4 > 0 {
		w.tell("by a power cut")
		w.PowerCut(b.seed, w.IDs()...)
	} else {
		w.Kill(w.IDs()...)
	}
	for _, id := range w.IDs() {
		w.keepers[id].down(w.upTo(b.lasts))
	}
	return true
}

// crashInTurn crashes a leader, and its successor before that has told its followers much.
func (w *world) crashInTurn(b blow) bool {
	first, delay := w.leader(b.partition), w.upTo(pick(w, 5*time.Millisecond, 100*time.Millisecond))
	if first == meta.NoLeader {
		return false
	}
	b.node = first
	if !w.depose(b) {
		return false
	}
	if await(w.healing, 3*time.Second, func() bool { b.node = w.leader(b.partition); return b.node != first && b.node != meta.NoLeader }) {
		time.Sleep(delay)
		if w.depose(b) {
			w.tell("node %d follows node %d", b.node, first)
		}
	}
	return true
}

// crashWithLaggard holds a follower back until it has left the in-sync set and missed
// some records, and then crashes the leader.
func (w *world) crashWithLaggard(b blow) bool {
	if b.node = w.leader(b.partition); b.node == meta.NoLeader || b.node == b.other {
		return false
	}
	w.Cut(b.node, b.other, testbed.Stalled)
	defer w.Cut(b.node, b.other, testbed.Open)
	await(w.healing, 5*time.Second, func() bool { return !slices.Contains(states(w.View())[b.partition].ISR, b.other) })
	time.Sleep(200 * time.Millisecond)
	w.stir()
	w.tell("node %d crashes", b.node)
	return w.depose(b)
}

func (w *world) restart(b blow) bool {
	w.errands.Go(func() {
		if err := w.Stop(b.node); err != nil {
			w.tell("%v", err)
		}
		w.keepers[b.node].down(b.lasts)
	})
	return true
}
