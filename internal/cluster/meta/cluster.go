package meta

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
)

// A Cluster is this node's up-to-date view of a Store, and the way to change
// it. What its methods return is shared, and must not be modified.
type Cluster struct {
	store   Store
	editing chan struct{} // holds a token while an Update runs

	// applying orders changes and their listeners, which may wait for the disk. It
	// is taken before mu.
	applying  iolock.Mutex
	listeners []func(Delta)

	mu       sync.RWMutex
	state    state
	applied  int64         // the revision that the listeners have finished with
	advanced chan struct{} // closed and replaced when applied or err changes
	err      error         // a change could not be read, so the view is stale
}

// Follow reads store and keeps following it.
func Follow(store Store) (*Cluster, error) {
	c := &Cluster{
		store: store, editing: make(chan struct{}, 1), applying: iolock.New(),
		state: newState(), advanced: make(chan struct{}),
	}
	if err := store.Watch(c.apply); err != nil {
		return nil, err
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c, c.err
}

// Listen calls f with all that exists now, and then after each change, in
// order. An Update returns only after its listeners have, so they must not
// call Update.
func (c *Cluster) Listen(f func(Delta)) {
	c.applying.Lock()
	defer c.applying.Unlock()
	c.listeners = append(c.listeners, f)
	f(Delta{Topics: c.Topics(), Settings: true, Quotas: true, Nodes: true})
}

// Inspect calls f between two changes, as if it were a listener.
func (c *Cluster) Inspect(f func()) {
	c.applying.Lock()
	defer c.applying.Unlock()
	f()
}

func (c *Cluster) apply(change Change) {
	c.applying.Lock()
	defer c.applying.Unlock()

	c.mu.Lock()
	delta, err := c.state.apply(change)
	c.mu.Unlock()
	for _, f := range c.listeners {
		f(delta)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.applied, c.err = change.Revision, cmp.Or(c.err, err)
	close(c.advanced)
	c.advanced = make(chan struct{})
}

// Refresh returns once the view holds all that any node had committed before.
func (c *Cluster) Refresh(ctx context.Context) error { return c.store.Refresh(ctx) }

// Shared reports whether other nodes can be part of this cluster.
func (c *Cluster) Shared() bool { return c.store.Shared() }

// ID returns the cluster's id, or "" before one is set.
func (c *Cluster) ID() string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.cluster.ID
}

// Topic returns the named topic, or nil.
func (c *Cluster) Topic(name string) *Topic {
	if len(name) > MaxTopicNameBytes {
		return nil // not worth hashing
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.topics[name]
}

// TopicByID returns the topic with this id, or nil.
func (c *Cluster) TopicByID(id uuid.UUID) *Topic {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.topicsByID[id]
}

// Topics returns every topic, schedule topics too, sorted by name.
func (c *Cluster) Topics() []*Topic {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.SortedFunc(maps.Values(c.state.topics), byName)
}

// PartitionCount returns the number of partitions in all topics together.
func (c *Cluster) PartitionCount() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.partitions
}

// RecordCount is PartitionCount with a partition and its twin in a schedule topic as one.
func (c *Cluster) RecordCount() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.partitions - c.state.twins
}

// Settings returns the broker settings that were changed at run time for one
// node, or for AllNodes.
func (c *Cluster) Settings(node int32) map[string]string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.settings[node]
}

// Quotas returns every quota, in no order.
func (c *Cluster) Quotas() []Quota {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Collect(maps.Values(c.state.quotas))
}

// Quota returns an entity's limits, and how many entities have any.
func (c *Cluster) Quota(entity Entity) (limits map[string]float64, entities int) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.quotas[entity.Key()].Limits, len(c.state.quotas)
}
