package controller

import (
	"context"
	"errors"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// shutdownCommitTimeout is how long a controlled shutdown waits for any one commit. The last nodes of a cluster
// to stop have no quorum, so they wait this long and then give up.
const shutdownCommitTimeout = 2 * time.Second

func (m *membership) leave() {
	self := m.self.Load()
	if self == nil || !m.cluster.Shared() {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	stalled := m.wheel.AfterFunc(shutdownCommitTimeout, cancel)
	defer stalled.Stop()
	for {
		err := m.handOver(ctx, *self, func() { stalled.Reset(shutdownCommitTimeout) })
		if err == nil {
			return
		}
		if !errors.Is(err, meta.ErrUnavailable) || m.pause(ctx, retryPause) != nil {
			m.logger.Warn("stopping without a hand-over, since the metadata store does not answer; " +
				"the other nodes take over when this one's lease ends")
			return
		}
	}
}

// handOver is one attempt at a controlled shutdown. It calls progressed after each commit.
func (m *membership) handOver(ctx context.Context, self Joiner, progressed func()) error {
	whileRegistered := func(plan func(*meta.Edit, meta.Registration)) error {
		return m.cluster.Update(ctx, func(edit *meta.Edit) error {
			if held, own := m.registrationOf(self); own {
				edit.Then(progressed)
				plan(edit, held)
			}
			return nil
		})
	}
	// This comes first, so that the node is given nothing new during the sweep.
	err := whileRegistered(func(edit *meta.Edit, held meta.Registration) {
		if !held.ShuttingDown {
			held.ShuttingDown = true
			edit.PutRegistration(self.ID, held)
		}
	})
	if err != nil {
		return err
	}
	s := m.sweepAll(func(r rules, topic *meta.Topic, index int) meta.Partition {
		return r.shutDown(topic.Partitions[index], self.ID)
	})
	return whileRegistered(func(edit *meta.Edit, _ meta.Registration) {
		if s.fill(edit) {
			edit.DeleteRegistration(self.ID)
		}
	})
}
