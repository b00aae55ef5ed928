package controller

import (
	"context"
	"errors"
	"time"

	"github.com/pawlmq/pawl/internal/meta"
)

// handOverPatience is how long a node that is stopping waits for any one commit.
// The last nodes of a cluster to stop have no quorum, and wait for this long in vain.
const handOverPatience = 2 * time.Second

// Leave is Close for a node that still serves: it gives what the node leads to
// others, takes it out of every in-sync set, and ends its Presence. If the store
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
	for _, step := range []func(*meta.Edit, meta.Presence){
		func(edit *meta.Edit, held meta.Presence) {
			if !held.Leaving {
				held.Leaving = true
				edit.PutPresence(self.ID, held)
			}
		},
		func(edit *meta.Edit, _ meta.Presence) {
			if s == nil {
				s = &sweep{Controller: c, topics: idsOf(c.ownTopics()), decide: func(r rules, topic *meta.Topic, index int) meta.Partition {
					return r.vacate(topic.Partitions[index], self.ID)
				}}
			}
			if s.fill(edit) {
				edit.DeletePresence(self.ID)
			}
		},
	} {
		err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
			if held := c.cluster.Presence(self.ID); held.Epoch != 0 && held.Run == self.Run {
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
