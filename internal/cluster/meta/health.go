package meta

import (
	"context"
	"encoding/json"
)

// Health is what a live node reports of itself and of its links to the others. The
// controller moves leadership by it. It counts only from SafeguardsLevel on.
type Health struct {
	// Registration is the epoch of the Registration under which this was written. It says
	// nothing about a later one.
	Registration int64 `json:"presence"`
	// Unfit lists why the node should not lead where another can.
	Unfit []string `json:"unfit,omitempty"`
	// Unreachable holds the epochs of the Registrations of leaders from which the node
	// gets no answers, by node id.
	Unreachable map[int32]int64 `json:"unreachable,omitempty"`
}

// Health returns what a node has reported since it last joined.
func (c *Cluster) Health(id int32) Health {
	c.mu.RLock()
	defer c.mu.RUnlock()
	health := c.state.health[id]
	if health.Registration != c.state.registrations[id].Epoch || c.state.cluster.FeatureLevel < SafeguardsLevel {
		return Health{}
	}
	return health
}

// PutHealth stores a node's report. Unlike an Update it waits for no listener, so
// it works while one of those is stuck on the disk.
func (c *Cluster) PutHealth(ctx context.Context, id int32, health Health) error {
	key := nodeKey(healthPrefix, id)
	// The expectation keeps an earlier write that timed out from landing after this one.
	_, revision, err := readKey[Health](ctx, c.store, key)
	if err == nil {
		_, err = c.store.Commit(ctx, Txn{Expect: map[string]int64{key: revision}, Put: map[string]json.RawMessage{key: encode(health)}})
	}
	return err
}
