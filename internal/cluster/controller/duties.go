package controller

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/wheel"
)

// duties is the background work of a node in a shared cluster. Every node registers again when its lease has
// expired. The active controller also reconciles the partitions with the live nodes.
type duties struct {
	env
	member *membership
	worker *worker.Coalescer
	ctx    context.Context
	cancel context.CancelFunc

	// Only the worker uses these, to avoid repeating a warning.
	failing      bool
	narrowTopics int

	mu        sync.Mutex
	backlog   backlog
	rebalance *wheel.Timer // runs while some preferred replica waits to lead again
}

// A backlog says which partitions have to be reconciled.
type backlog struct {
	everything bool
	topics     map[uuid.UUID]bool
	rebalance  bool // also move leadership back to the preferred replicas
}

func newDuties(e env, member *membership) *duties {
	d := &duties{env: e, member: member, backlog: backlog{topics: map[uuid.UUID]bool{}}}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	d.worker = worker.NewCoalescer(d.run)
	return d
}

func (d *duties) onChange(delta meta.Delta) {
	switch {
	case delta.Nodes || delta.Settings || delta.Health:
		d.enqueue(func(b *backlog) { b.everything = true })
	case len(delta.Topics) > 0 && d.member.Active():
		d.enqueue(func(b *backlog) {
			for _, topic := range delta.Topics {
				b.topics[leadershipOwnerID(topic)] = true
			}
		})
	}
}

func (d *duties) enqueue(add func(*backlog)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() == nil {
		add(&d.backlog)
		d.worker.Wake()
	}
}

// run works off the backlog. If that fails, it pauses and enqueues everything.
func (d *duties) run() {
	d.mu.Lock()
	taken := d.backlog
	d.backlog = backlog{topics: map[uuid.UUID]bool{}}
	d.mu.Unlock()
	if d.ctx.Err() != nil || !taken.everything && len(taken.topics) == 0 {
		return
	}
	self := *d.member.self.Load()
	switch err := d.perform(self, taken); {
	case err == nil || d.ctx.Err() != nil:
		d.failing = false
	case errors.Is(err, errNodeIDTaken):
		holder, _ := d.cluster.Node(self.ID)
		d.logger.Error("another process has taken this node's id, so this one leads and follows nothing until it is restarted",
			"other", holder.Addr())
		d.stop()
	default:
		if !d.failing {
			d.failing = true
			d.logger.Warn("cannot change the cluster's metadata, and keeps trying", "cause", err)
		}
		_ = d.pause(d.ctx, retryPause) // enqueue checks whether the node is stopping
		d.enqueue(func(b *backlog) { b.everything, b.rebalance = true, b.rebalance || taken.rebalance })
	}
}

func (d *duties) perform(self Joiner, taken backlog) error {
	switch held, own := d.member.registrationOf(self); {
	case held.Epoch == 0:
		return d.member.rejoin(d.ctx, self)
	case !own:
		return errNodeIDTaken
	case !d.member.Active():
		return nil
	}
	err := d.reconcilePartitions(self, taken)
	if err == nil && taken.everything {
		d.reportNarrowTopics()
		err = d.member.raiseFeatureLevel(d.ctx)
	}
	return err
}

func (d *duties) reconcilePartitions(self Joiner, taken backlog) error {
	broker, imbalanced := d.settings.Broker(), false
	decide := func(r rules, topic *meta.Topic, index int) meta.Partition {
		p := r.reconcile(topic.Partitions[index])
		// The topic's id is random, so topics of one partition spread over the nodes too.
		p = r.widen(p, index+int(topic.ID[0]), wantedReplicas(broker, topic, p))
		if taken.rebalance {
			p = r.movePreferred(p)
		}
		imbalanced = imbalanced || r.preferredCanLead(p)
		return p
	}
	s := &sweep{env: d.env, decide: decide, topics: slices.Collect(maps.Keys(taken.topics))}
	if taken.everything {
		s = d.sweepAll(decide)
	}
	err := d.cluster.Update(d.ctx, func(edit *meta.Edit) error {
		if d.member.Active() {
			edit.ExpectRegistration(self.ID)
			s.fill(edit)
		}
		return nil
	})
	if s.changed > 0 {
		d.logger.Info("changed the leaders or replicas of partitions", "partitions", s.changed)
	}
	if imbalanced && broker.Cluster.RebalanceLeaders {
		d.rebalanceLater()
	}
	return err
}

func (d *duties) rebalanceLater() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.rebalance == nil && d.ctx.Err() == nil {
		d.rebalance = d.wheel.AfterFunc(d.settings.Broker().Cluster.RebalanceInterval, func() {
			d.enqueue(func(b *backlog) { d.rebalance, b.everything, b.rebalance = nil, true, true })
		})
	}
}

// stop ends the duties without waiting for the worker, so the worker itself may call it.
func (d *duties) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cancel()
	if d.rebalance != nil {
		d.rebalance.Stop()
	}
}

func (d *duties) close() {
	d.stop()
	d.worker.Close()
}
