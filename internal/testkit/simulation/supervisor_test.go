package simulation

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/node"
)

// A supervisor restarts its node when the node has been down for long enough.
type supervisor struct {
	*world
	id   int32
	wake chan struct{}

	mu        sync.Mutex
	downUntil time.Time

	// mayHaveLostData says that the disk may have lost data, and the node has not yet been seen to recover
	// it. world.crashMu guards it.
	mayHaveLostData bool
	// failing counts the active faults that make the disk fail. world.crashMu guards it.
	failing int
	// damaged says that a byte on the disk was ever changed. damagedRun is the node that was running at the
	// last change, if any, and passesBefore is how many passes its scrub had made by then. world.crashMu
	// guards these.
	damaged      bool
	damagedRun   *node.Node
	passesBefore int64
}

// down records that the node has stopped, and is to stay down for the length of the outage.
func (s *supervisor) down(outage time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.downUntil = time.Now().Add(outage)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *supervisor) outageLeft() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Until(s.downUntil)
}

func (s *supervisor) run(ctx context.Context) {
	for {
		select {
		case <-s.wake:
		case <-ctx.Done():
			return
		}
		for s.Node(s.id) == nil && ctx.Err() == nil {
			if left := s.outageLeft(); left > 0 && worker.Sleep(s.healing, left) {
				continue
			}
			s.logf("node %d starts", s.id)
			if err := s.Restart(ctx, s.id); err != nil {
				s.logf("%v", err)
				worker.Sleep(ctx, 500*time.Millisecond)
			} else if n := s.Node(s.id); n != nil {
				s.countElections(n)
			}
		}
	}
}

// allowDataLoss reports whether these disks may lose data now, and records the loss if so. The durability
// guarantee covers only one loss at a time. The caller holds world.crashMu.
func (w *world) allowDataLoss(ids ...int32) bool {
	for _, s := range w.supervisors {
		again := len(ids) == 1 && s.id == ids[0]
		if s.mayHaveLostData && !again && !s.recovered() && !w.lossy {
			return false
		}
	}
	for _, s := range w.supervisors {
		s.mayHaveLostData = slices.Contains(ids, s.id)
	}
	return true
}

// recovered reports whether all the node's replicas are verified and back in their ISRs. It uses the node's
// own metadata, which cannot be older than the node's start.
func (s *supervisor) recovered() bool {
	n := s.Node(s.id)
	if n == nil || s.failing > 0 || !s.scrubbed() {
		return false
	}
	for _, state := range states(n.Cluster) {
		if slices.Contains(state.Replicas, s.id) && !slices.Contains(state.Verified(state.ISR), s.id) {
			return false
		}
	}
	return true
}
