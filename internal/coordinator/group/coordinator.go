// Package group coordinates consumer groups: their members and rebalances, and
// their committed offsets, which it keeps in __consumer_offsets. The rules are in
// a machine with no clock, lock or I/O, one for each partition of that topic;
// Coordinator takes requests to them. It may import coordinator, and the packages
// that coordinator may.
//
// The files named classic* hold the classic protocol of JoinGroup and SyncGroup. The others
// serve any kind of group, and membership.go is where the two meet.
package group

import (
	"cmp"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/purgatory"
)

// A Coordinator serves the groups whose partitions this node leads.
//
// Its errors are for the client. A method that takes done calls it once, maybe
// before it returns, and only when the state behind the answer is durable. Any
// method may block for a few seconds while a partition loads.
type Coordinator struct {
	cluster *meta.Cluster
	shards  *coordinator.Shards[*machine]
	waits   *purgatory.Purgatory[purgatory.Operation] // joins and syncs, each its own key
	logger  *slog.Logger

	fullWarning sync.Once
}

// Start loads the groups in the background. It is called before the node serves.
func Start(cfg coordinator.Config) *Coordinator {
	c := &Coordinator{cluster: cfg.Cluster, logger: cfg.Logger, waits: purgatory.New[purgatory.Operation](cfg.Wheel)}
	offsetBytes := new(atomic.Int64)
	c.shards = coordinator.Start(cfg, meta.OffsetsTopic, barrierKey(), func(shard *coordinator.Shard) *machine {
		return newMachine(shardHost{shard, &offsetShare{nodeBytes: offsetBytes}, &cfg})
	})
	cfg.Cluster.Listen(c.follow)
	return c
}

// Close fails the requests that wait. It comes before the replicas' Close.
func (c *Coordinator) Close() {
	c.shards.Close()
	c.waits.Close()
}

type shardHost struct {
	*coordinator.Shard
	*offsetShare
	cfg *coordinator.Config
}

func (h shardHost) limits() *settings.Groups { return &h.cfg.Settings.Broker().Groups }

func (h shardHost) unique() string { return uuid.NewString() }

func (h shardHost) topicID(name string) uuid.UUID {
	if topic := h.cfg.Cluster.Topic(name); topic != nil {
		return topic.ID
	}
	return uuid.Nil
}

func (c *Coordinator) follow(delta meta.Delta) {
	if len(delta.Deleted) == 0 {
		return
	}
	deleted := map[string]uuid.UUID{}
	for _, topic := range delta.Deleted {
		deleted[topic.Name] = topic.ID
	}
	c.shards.EachLoaded(func(m *machine) { m.forgetTopics(deleted) })
}

// Heartbeat keeps a member's session alive.
func (c *Coordinator) Heartbeat(caller Caller) (err error) {
	if caller.Group == "" {
		return errNoGroupID
	}
	refusal := c.shards.Do(caller.Group, func(m *machine) { err = m.heartbeat(caller) })
	if errors.Is(refusal, kerr.CoordinatorLoadInProgress) {
		return nil // every session restarts when the coordinator has loaded
	}
	return cmp.Or(refusal, err)
}

// Leave removes members. Unless done gets an error, each leaver has its own answer.
func (c *Coordinator) Leave(id string, leavers []Leaver, done func(error)) {
	if id == "" {
		done(errNoGroupID)
		return
	}
	c.shards.Durably(c.shards.Index(id), func(m *machine) error { return m.leave(id, leavers) }, done)
}

// resolve refuses the offsets of partitions that do not exist, gives the others
// their topics' ids, and reports whether there are any.
func (c *Coordinator) resolve(offsets []Offset) (anyLeft bool) {
	for i := range offsets {
		o := &offsets[i]
		switch topic := c.cluster.Topic(o.Topic); {
		case o.Err != nil:
		case topic == nil || o.Partition < 0 || int(o.Partition) >= len(topic.Partitions):
			o.Err = errNoPartition
		case o.TopicID != uuid.Nil && o.TopicID != topic.ID:
			o.Err = replica.ErrUnknownTopicID
		default:
			o.TopicID, anyLeft = topic.ID, true
		}
	}
	return anyLeft
}

// Commit stores the offsets of partitions that exist. When done is called, each
// offset has its own answer.
func (c *Coordinator) Commit(commit *Commit, done func()) {
	if !c.resolve(commit.Offsets) {
		done()
		return
	}
	c.shards.Durably(c.shards.Index(commit.Group), func(m *machine) error { return m.commit(commit) }, func(err error) {
		for i := range commit.Offsets {
			commit.Offsets[i].Err = cmp.Or(commit.Offsets[i].Err, err)
			if errors.Is(commit.Offsets[i].Err, errManyOffsets) {
				// The response has no field for a message, so the cause is logged.
				c.fullWarning.Do(func() { c.logger.Warn("refused to store a new offset", "group", commit.Group, "cause", errManyOffsets) })
			}
		}
		done()
	})
}

// PartitionFor returns the partition that holds a group's offsets, which a
// transaction must add before it commits any.
func (c *Coordinator) PartitionFor(group string) (p *replica.Partition, err error) {
	err = c.shards.Do(group, func(m *machine) { p = m.host.(shardHost).Leadership.Partition })
	return p, err
}

// EndTxn appends a transaction's marker to a partition of the offsets topic, and
// so commits or drops its pending offsets. An error is either the partition's
// refusal of the marker, or a coordinator error on which the sender retries.
func (c *Coordinator) EndTxn(partition int32, marker replica.Marker, done func(error)) {
	c.shards.Durably(partition, func(m *machine) error { return m.endTxn(marker) }, done)
}

// Fetch fills in f's offsets, which mean nothing if done gets an error. An offset that
// was never committed is -1.
func (c *Coordinator) Fetch(f *Fetch, done func(error)) {
	c.shards.Durably(c.shards.Index(f.Group), func(m *machine) error { m.fetch(f); return nil }, done)
}

// DeleteOffsets removes offsets. Unless done gets an error, each has its own answer.
func (c *Coordinator) DeleteOffsets(id string, offsets []Offset, done func(error)) {
	if id == "" {
		done(errNoGroupID)
		return
	}
	c.resolve(offsets)
	c.shards.Durably(c.shards.Index(id), func(m *machine) error { return m.deleteOffsets(id, offsets) }, done)
}

// Delete removes an empty group and its offsets.
func (c *Coordinator) Delete(id string, done func(error)) {
	c.shards.Durably(c.shards.Index(id), func(m *machine) error { return m.deleteGroup(id) }, done)
}

// Describe returns a group as it is now, even during a rebalance, and does not
// wait for the disk. A group that does not exist is Dead, and comes with GROUP_ID_NOT_FOUND.
func (c *Coordinator) Describe(id string, done func(Description, error)) {
	var d Description
	c.shards.Read(c.shards.Index(id), func(m *machine) (err error) {
		d, err = m.describe(id)
		return err
	}, func(err error) {
		if err != nil && !errors.Is(err, errNoGroup) {
			d = Description{} // it may be out of date
		}
		done(d, err)
	})
}

// List returns this node's groups, without their protocols and members.
func (c *Coordinator) List() ([]Description, error) {
	return coordinator.List(c.shards, (*machine).list)
}
