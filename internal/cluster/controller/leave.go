package controller

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// handOverPatience is how long a node that is stopping waits for any one commit.
// The last nodes of a cluster to stop have no quorum, and wait for this long in vain.
const handOverPatience = 2 * time.Second

// Leave is Close for a node that still serves: it gives what the node leads to
// others, takes it out of every in-sync set, and ends its Registration. If the store
// cannot be reached, it leaves all that to the end of the lease.
func (c *Controller) Leave() {
	c.Close()
	self := c.self.Load()
	if self == nil || !c.cluster.Shared() {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	stalled := c.wheel.AfterFunc(handOverPatience, cancel)
	defer stalled.Stop()
	for {
		err := c.handOver(ctx, *self, func() { stalled.Reset(handOverPatience) })
		if err == nil {
			return
		}
		if !errors.Is(err, meta.ErrUnavailable) || c.pause(ctx, retryPause) != nil {
			c.logger.Warn("stopping without a hand-over, since the metadata store does not answer; the other nodes take over when this one's lease ends")
			return
		}
	}
}

func (c *Controller) handOver(ctx context.Context, self Joiner, progressed func()) error {
	var s *sweep
	for _, step := range []func(*meta.Edit, meta.Registration){
		func(edit *meta.Edit, held meta.Registration) {
			if !held.ShuttingDown {
				held.ShuttingDown = true
				edit.PutRegistration(self.ID, held)
			}
		},
		func(edit *meta.Edit, _ meta.Registration) {
			if s == nil {
				s = &sweep{Controller: c, topics: idsOf(c.ownTopics()), decide: func(r rules, topic *meta.Topic, index int) meta.Partition {
					return r.vacate(topic.Partitions[index], self.ID)
				}}
			}
			if s.fill(edit) {
				edit.DeleteRegistration(self.ID)
			}
		},
	} {
		err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
			if held := c.cluster.Registration(self.ID); held.Epoch != 0 && held.Incarnation == self.Run {
				edit.Then(progressed)
				step(edit, held)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Unregister makes the cluster forget a node that is stopped and holds no replica.
func (c *Controller) Unregister(ctx context.Context, node int32) error {
	return c.commit(ctx, request{items: 1}, func(r *round) error {
		switch {
		case !slices.Contains(c.nodeIDs(), node):
			return errcode.Errorf(kerr.BrokerIDNotRegistered, "the cluster has no node %d", node)
		case c.cluster.Registration(node).Epoch != 0:
			return invalidRequest("node %d is running: move its replicas to other nodes, and stop it first", node)
		}
		if held := c.partitionsWhere(func(p meta.Partition) bool { return slices.Contains(p.Replicas, node) }); len(held) > 0 {
			return invalidRequest("node %d still has replicas of %d partitions, such as %s-%d: reassign them first", node, len(held), held[0].Topic, held[0].Index)
		}
		r.edit.ExpectRegistration(node)
		r.edit.DeleteNode(node)
		return nil
	})[0]
}
