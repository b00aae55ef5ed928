package controller

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

const (
	// retryPause comes between two attempts to reach the store or another node.
	retryPause = 100 * time.Millisecond
	// leaseGrace is how long a lease can outlast its TTL: etcd adds an election timeout when its leader
	// changes, and checks leases only twice a second.
	leaseGrace = 2 * time.Second
)

// errNodeIDTaken says that another process has this node's place in the cluster.
var errNodeIDTaken = errors.New("another running process has this node id")

func (m *membership) join(ctx context.Context, self Joiner) (err error) {
	if m.cluster.Shared() {
		err = m.joinOthers(ctx, self)
	} else if err = m.register(ctx, self); err == nil {
		err = m.raiseFeatureLevel(ctx) // in a shared cluster, the active controller does this
	}
	if err == nil {
		self.Condition = Intact // for any later rejoin
		m.self.Store(&self)
	}
	return err
}

func (m *membership) joinOthers(ctx context.Context, self Joiner) error {
	var evicted meta.Registration
	for warned := false; ; {
		err := m.cluster.Refresh(ctx)
		if err == nil {
			err = m.awaitFreeNodeID(ctx, self, &evicted)
		}
		if err == nil {
			if err = m.register(ctx, self); errors.Is(err, errNodeIDTaken) {
				continue // another process registered meanwhile, so wait for it as well
			}
		}
		if !errors.Is(err, meta.ErrUnavailable) {
			return err
		}
		if !warned {
			warned = true
			m.logger.Warn("waiting to join the cluster", "cause", err)
		}
		if stopped := m.pause(ctx, retryPause); stopped != nil {
			return fmt.Errorf("%w: %w", stopped, err)
		}
	}
}

// awaitFreeNodeID returns once no other process is registered under this node id. A holder with the same data
// directory must be dead, since this process has the directory's lock, so it is evicted at once. If it
// registers again after that, the directory is a copy, and the holder is treated like any other process.
func (m *membership) awaitFreeNodeID(ctx context.Context, self Joiner, evicted *meta.Registration) error {
	timeout := m.settings.Broker().Cluster.SessionTimeout + leaseGrace
	for waited := time.Duration(0); ; waited += retryPause {
		held := m.cluster.Registration(self.ID)
		holder, _ := m.cluster.Node(self.ID)
		switch {
		case held.Epoch == 0 || held.Incarnation == self.Incarnation:
			return nil
		case holder.Directory == self.Directory && (evicted.Epoch == 0 || evicted.Epoch == held.Epoch):
			*evicted = held
			return m.endRegistration(ctx, self.ID, held.Incarnation)
		case waited >= timeout:
			return fmt.Errorf("%w, at %s: stop it, or give this node an id of its own", errNodeIDTaken, holder.Addr())
		}
		if err := m.pause(ctx, retryPause); err != nil {
			return err
		}
		// No lease expires while etcd has no quorum, and each gets its full TTL again afterwards. So a slow
		// answer restarts the wait.
		asked := time.Now()
		if err := m.cluster.Refresh(ctx); err != nil {
			return err
		}
		if time.Since(asked) > leaseGrace/2 {
			waited = 0
		}
	}
}

func (m *membership) endRegistration(ctx context.Context, node int32, incarnation uuid.UUID) error {
	return m.cluster.Update(ctx, func(edit *meta.Edit) error {
		if held := m.cluster.Registration(node); held.Epoch != 0 && held.Incarnation == incarnation {
			edit.DeleteRegistration(node)
		}
		return nil
	})
}

// register applies readmit to each of the node's replicas, and then writes its Registration. The Directory is
// written in the last commit, so after a crash on the way, the next start still recognizes a new disk.
func (m *membership) register(ctx context.Context, self Joiner) error {
	known, _ := m.cluster.Node(self.ID)
	condition := self.Condition
	switch known.Directory {
	case self.Directory:
	case uuid.Nil:
		condition = max(condition, NewNode)
	default:
		condition = max(condition, LostDisk)
	}
	s := m.sweepAll(func(r rules, topic *meta.Topic, index int) meta.Partition {
		return r.readmit(topic.Partitions[index], self.ID, condition)
	})
	return m.cluster.Update(ctx, func(edit *meta.Edit) error {
		held, own := m.registrationOf(self)
		if own {
			return nil // an earlier attempt took effect, though it returned an error
		}
		if now, _ := m.cluster.Node(self.ID); held.Epoch != 0 || now.Directory != known.Directory {
			return errNodeIDTaken
		}
		edit.ExpectRegistration(self.ID)
		if !s.fill(edit) {
			return nil
		}
		clusterID := m.cluster.ID()
		if clusterID == "" {
			clusterID = idText(newID())
			edit.SetCluster(clusterID, self.FeatureLevel)
		}
		edit.ReserveProducerIDs(condition.producerIDLeap())
		if m.cluster.Shared() && m.self.Load() == nil {
			m.stockProducerIDs(edit, clusterID)
		}
		edit.RaiseStamp(self.ID, self.Stamp)
		edit.PutNode(self.Node)
		edit.PutRegistration(self.ID, meta.Registration{Epoch: edit.Revision() + 1, Incarnation: self.Incarnation})
		return nil
	})
}

// rejoin registers the node again after its lease has expired, unless another process has taken its id.
func (m *membership) rejoin(ctx context.Context, self Joiner) error {
	if err := m.cluster.Refresh(ctx); err != nil {
		return err
	}
	if known, ok := m.cluster.Node(self.ID); ok && known.Directory != self.Directory {
		return errNodeIDTaken
	}
	if err := m.register(ctx, self); err != nil {
		return err
	}
	m.logger.Warn("joined the cluster again, after this node's lease had run out")
	return nil
}
