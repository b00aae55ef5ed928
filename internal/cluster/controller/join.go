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
	// leaseGrace is how much longer than its time a lease can last: etcd adds an
	// election timeout when its leader changes, and looks only twice a second.
	leaseGrace = 2 * time.Second
)

// A Joiner is a node that has just started.
type Joiner struct {
	meta.Node
	Run uuid.UUID // for its Registration
	// Condition is what its directory shows. A new disk also shows in Directory.
	Condition Condition
	// Stamp is the one that its directory has just taken.
	Stamp int64
	// Voters are the nodes that the cluster is known to have, started or not.
	Voters []int32
}

// errNodeIDTaken says that another process has this node's place in the cluster.
var errNodeIDTaken = errors.New("another running process has this node id")

// Join makes a node that has just started live, and names the cluster if it is new.
// While a shared store cannot be reached, it waits. From then on the node joins
// again whenever its lease is revoked, until Close.
func (c *Controller) Join(ctx context.Context, self Joiner) error {
	var err error
	if c.cluster.Shared() {
		err = c.joinOthers(ctx, self)
	} else {
		err = c.enter(ctx, self)
	}
	if err == nil && !c.cluster.Shared() {
		err = c.raiseFeatureLevel(ctx) // in a shared cluster that is the active controller's duty
	}
	if err != nil {
		return fmt.Errorf("joining the cluster as node %d: %w", self.ID, err)
	}
	self.Condition = Intact
	c.self.Store(&self)
	if c.cluster.Shared() {
		c.cluster.Listen(c.notice)
	}
	return nil
}

func (c *Controller) joinOthers(ctx context.Context, self Joiner) error {
	var evicted meta.Registration
	for warned := false; ; {
		err := c.cluster.Refresh(ctx)
		if err == nil {
			err = c.clearPlace(ctx, self, &evicted)
		}
		if err == nil {
			if err = c.enter(ctx, self); errors.Is(err, errNodeIDTaken) {
				continue // one came meanwhile, and is judged like any other
			}
		}
		if !errors.Is(err, meta.ErrUnavailable) {
			return err
		}
		if !warned {
			warned = true
			c.logger.Warn("waiting to join the cluster", "cause", err)
		}
		if stopped := c.pause(ctx, retryPause); stopped != nil {
			return fmt.Errorf("%w: %w", stopped, err)
		}
	}
}

// clearPlace returns once no other process holds the node's Registration. One that had
// the same data directory is dead, since this one holds the directory's lock; unless
// it comes back after it was evicted, which shows that the directory is a copy.
func (c *Controller) clearPlace(ctx context.Context, self Joiner, evicted *meta.Registration) error {
	patience := c.settings.Broker().Cluster.SessionTimeout + leaseGrace
	for waited := time.Duration(0); ; waited += retryPause {
		held := c.cluster.Registration(self.ID)
		holder, _ := c.cluster.Node(self.ID)
		switch {
		case held.Epoch == 0 || held.Incarnation == self.Run:
			return nil
		case holder.Directory == self.Directory && (evicted.Epoch == 0 || evicted.Epoch == held.Epoch):
			*evicted = held
			return c.endRegistration(ctx, self.ID, held.Incarnation)
		case waited >= patience:
			return fmt.Errorf("%w, at %s: stop it, or give this node an id of its own", errNodeIDTaken, holder.Addr())
		}
		if err := c.pause(ctx, retryPause); err != nil {
			return err
		}
		// No lease ends without a quorum, and each has its whole time again afterwards.
		asked := time.Now()
		if err := c.cluster.Refresh(ctx); err != nil {
			return err
		}
		if time.Since(asked) > leaseGrace/2 {
			waited = 0
		}
	}
}

func (c *Controller) endRegistration(ctx context.Context, node int32, run uuid.UUID) error {
	return c.cluster.Update(ctx, func(edit *meta.Edit) error {
		if held := c.cluster.Registration(node); held.Epoch != 0 && held.Incarnation == run {
			edit.DeleteRegistration(node)
		}
		return nil
	})
}

// enter readmits an absent node's replicas, and then makes it present. Its Directory
// is written last, so a crash on the way leaves the next start as wary as this one.
func (c *Controller) enter(ctx context.Context, self Joiner) error {
	known, _ := c.cluster.Node(self.ID)
	condition := self.Condition
	switch known.Directory {
	case self.Directory:
	case uuid.Nil:
		condition = max(condition, NewNode)
	default:
		condition = max(condition, LostDisk)
	}
	s := sweep{Controller: c, topics: idsOf(c.ownTopics()), decide: func(r rules, topic *meta.Topic, index int) meta.Partition {
		return r.readmit(topic.Partitions[index], self.ID, condition)
	}}
	return c.cluster.Update(ctx, func(edit *meta.Edit) error {
		held := c.cluster.Registration(self.ID)
		if held.Epoch != 0 && held.Incarnation == self.Run {
			return nil // an earlier attempt took effect, though it failed
		}
		if now, _ := c.cluster.Node(self.ID); held.Epoch != 0 || now.Directory != known.Directory {
			return errNodeIDTaken
		}
		edit.ExpectRegistration(self.ID)
		if !s.fill(edit) {
			return nil
		}
		clusterID := c.cluster.ID()
		if clusterID == "" {
			clusterID = idText(newID())
			edit.SetCluster(clusterID, self.FeatureLevel)
		}
		edit.ReserveProducerIDs(condition.producerIDLeap())
		if c.cluster.Shared() && c.self.Load() == nil {
			c.stockProducerIDs(edit, clusterID)
		}
		edit.RaiseStamp(self.ID, self.Stamp)
		edit.PutNode(self.Node)
		edit.PutRegistration(self.ID, meta.Registration{Epoch: edit.Revision() + 1, Incarnation: self.Run})
		return nil
	})
}

// rejoin makes the node live again after its lease was revoked, unless another
// process has taken its place.
func (c *Controller) rejoin(ctx context.Context, self Joiner) error {
	if err := c.cluster.Refresh(ctx); err != nil {
		return err
	}
	if known, ok := c.cluster.Node(self.ID); ok && known.Directory != self.Directory {
		return errNodeIDTaken
	}
	if err := c.enter(ctx, self); err != nil {
		return err
	}
	c.logger.Warn("joined the cluster again, after this node's lease had run out")
	return nil
}
