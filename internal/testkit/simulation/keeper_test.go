package simulation

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/node"
)

// A keeper starts its node again when it has been down for long enough.
type keeper struct {
	*world
	id   int32
	wake chan struct{}

	mu        sync.Mutex
	downUntil time.Time

	// depleted says that the disk may have lost data, which it has not been seen to
	// regain. world.ending guards it.
	depleted bool
	// failing counts the faults under way that make its disk fail. world.ending guards it.
	failing int
	// damaged says that a byte was ever changed: the last time under damagedRun, if the node
	// was running, whose scrub had then made so many passes. world.ending guards these.
	damaged      bool
	damagedRun   *node.Node
	passesBefore int64
}

// down notes that the node has ended, and is to stay down for a while.
func (k *keeper) down(outage time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.downUntil = time.Now().Add(outage)
	select {
	case k.wake <- struct{}{}:
	default:
	}
}

func (k *keeper) outageLeft() time.Duration {
	k.mu.Lock()
	defer k.mu.Unlock()
	return time.Until(k.downUntil)
}

func (k *keeper) keep(ctx context.Context) {
	for {
		select {
		case <-k.wake:
		case <-ctx.Done():
			return
		}
		for k.Node(k.id) == nil && ctx.Err() == nil {
			if left := k.outageLeft(); left > 0 && sleep(k.healing, left) {
				continue
			}
			k.tell("node %d starts", k.id)
			if err := k.Restart(ctx, k.id); err != nil {
				k.tell("%v", err)
				sleep(ctx, 500*time.Millisecond)
			} else if n := k.Node(k.id); n != nil {
				k.countElections(n)
			}
		}
	}
}

// deplete reports whether these disks may lose data now without voiding the promise,
// which is for one loss at a time. If so, it takes note. world.ending is held.
func (w *world) deplete(ids ...int32) bool {
	for _, k := range w.keepers {
		again := len(ids) == 1 && k.id == ids[0]
		if k.depleted && !again && !k.refilled() && !w.lossy {
			return false
		}
	}
	for _, k := range w.keepers {
		k.depleted = slices.Contains(ids, k.id)
	}
	return true
}

// refilled goes by the node's own view, which is from after its start.
func (k *keeper) refilled() bool {
	n := k.Node(k.id)
	if n == nil || k.failing > 0 || !k.scrubbed() {
		return false
	}
	for _, state := range states(n.Cluster) {
		if slices.Contains(state.Replicas, k.id) && !slices.Contains(state.Verified(state.ISR), k.id) {
			return false
		}
	}
	return true
}
