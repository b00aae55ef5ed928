package meta

import (
	"cmp"
	"context"
	"sync"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
)

// A Cluster is this node's up-to-date view of a Store, and the way to change
// it. What its methods return is shared, and must not be modified.
type Cluster struct {
	store   Store
	editing iolock.Mutex // held while an Update runs

	// applying serializes changes and the calls of listeners, which may wait for the disk. The order of the
	// locks is editing, applying, mu.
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
		store: store, editing: iolock.New(), applying: iolock.New(),
		state: newState(), advanced: make(chan struct{}),
	}
	if err := store.Watch(c.apply); err != nil {
		return nil, err
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c, c.err
}

// Listen calls f with the whole current state, and then after each change, in order. Update waits for the
// listeners, so a listener must not call Update.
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
