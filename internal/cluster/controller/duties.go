package controller

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/wheel"
)

// duties is what a node of a shared cluster does unasked: it joins again when its
// lease is revoked, and while it is the active controller it mends partitions.
type duties struct {
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	// narrowTopics is how many were last reported. Only the worker uses it.
	narrowTopics int

	mu        sync.Mutex
	backlog   backlog
	working   bool
	rebalance *wheel.Timer // runs while some preferred replica waits to lead again
}

// A backlog is what has to be looked at.
type backlog struct {
	everything bool
	topics     map[uuid.UUID]struct{}
	rebalance  bool
}

// notice is a listener of the cluster.
func (c *Controller) notice(delta meta.Delta) {
	if delta.Nodes {
		c.reportHealth(func() bool { return !c.health.empty() }) // a new Registration needs a new report
	}
	switch {
	case delta.Nodes || delta.Settings || delta.Health:
		c.schedule(func(b *backlog) { b.everything = true })
	case len(delta.Topics) > 0 && c.Active():
		c.schedule(func(b *backlog) {
			if b.topics == nil {
				b.topics = map[uuid.UUID]struct{}{}
			}
			for _, topic := range delta.Topics {
				if !topic.IsScheduleTopic() {
					b.topics[topic.ID] = struct{}{}
				}
			}
		})
	}
}

// schedule adds to the backlog, and sees to it that a goroutine works it off.
func (c *Controller) schedule(add func(*backlog)) {
	d := &c.duties
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return
	}
	add(&d.backlog)
	if !d.working {
		d.working = true
		d.workers.Go(c.work)
	}
}

// take empties the backlog. If it was empty, the worker must end.
func (d *duties) take() (backlog, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	taken := d.backlog
	d.backlog, d.working = backlog{}, d.ctx.Err() == nil && (taken.everything || len(taken.topics) > 0)
	return taken, d.working
}

func (c *Controller) work() {
	d, warned := &c.duties, false
	for taken, ok := d.take(); ok; taken, ok = d.take() {
		switch err := c.attend(d.ctx, taken); {
		case err == nil || d.ctx.Err() != nil:
			warned = false
		case errors.Is(err, errNodeIDTaken):
			holder, _ := c.cluster.Node(c.self.Load().ID)
			c.logger.Error("another process has taken this node's id, so this one leads and follows nothing until it is restarted", "other", holder.Addr())
			d.stop()
		default:
			if !warned {
				warned = true
				c.logger.Warn("cannot change the cluster's metadata, and keeps trying", "cause", err)
			}
			_ = c.pause(d.ctx, retryPause) // take sees whether the node is stopping
			c.schedule(func(b *backlog) { b.everything, b.rebalance = true, b.rebalance || taken.rebalance })
		}
	}
}

func (c *Controller) attend(ctx context.Context, taken backlog) error {
	self := *c.self.Load()
	switch held := c.cluster.Registration(self.ID); {
	case held.Epoch == 0:
		return c.rejoin(ctx, self)
	case held.Incarnation != self.Run:
		return errNodeIDTaken
	case !c.Active():
		return nil
	}
	broker, displaced := c.settings.Broker(), false
	s := sweep{Controller: c, topics: slices.Collect(maps.Keys(taken.topics)), decide: func(r rules, topic *meta.Topic, index int) meta.Partition {
		p := r.mend(topic.Partitions[index])
		// The topic's id is random, so topics of one partition spread over the nodes too.
		p = r.widen(p, index+int(topic.ID[0]), wantedReplicas(broker, topic, p))
		if taken.rebalance {
			p = r.prefer(p)
		}
		displaced = displaced || r.displaced(p)
		return p
	}}
	if taken.everything {
		s.topics = idsOf(c.ownTopics())
	}
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
		if c.Active() {
			edit.ExpectRegistration(self.ID)
			s.fill(edit)
		}
		return nil
	})
	if err == nil && taken.everything {
		c.reportNarrowTopics()
		err = c.raiseFeatureLevel(ctx)
	}
	if s.changed > 0 {
		c.logger.Info("changed the leaders or replicas of partitions", "partitions", s.changed)
	}
	if displaced && broker.Cluster.RebalanceLeaders {
		c.rebalanceLater()
	}
	return err
}

func (c *Controller) rebalanceLater() {
	d := &c.duties
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.rebalance == nil && d.ctx.Err() == nil {
		d.rebalance = c.wheel.AfterFunc(c.settings.Broker().Cluster.RebalanceInterval, func() {
			c.schedule(func(b *backlog) { d.rebalance, b.everything, b.rebalance = nil, true, true })
		})
	}
}

func (d *duties) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cancel()
	if d.rebalance != nil {
		d.rebalance.Stop()
	}
}

// Close ends the node's duties. Admin requests are still served.
func (c *Controller) Close() {
	c.duties.stop()
	c.duties.workers.Wait()
}

// start runs work on a goroutine that Close waits for, unless the duties have ended.
func (d *duties) start(work func()) (started bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return false
	}
	d.workers.Go(work)
	return true
}
