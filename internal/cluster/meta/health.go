package meta

import (
	"context"
	"encoding/json"
)

// Health is what a live node reports about itself and its connections to the others. The controller moves
// leadership away from unhealthy nodes. Reports are ignored below SafeguardsLevel.
type Health struct {
	// Registration is the broker epoch under which the report was written. It is void under a later epoch.
	Registration int64 `json:"presence"`
	// Unfit lists the reasons why the node should not lead a partition that another node can lead.
	Unfit []string `json:"unfit,omitempty"`
	// Unreachable maps each leader that does not answer this node's fetches to that leader's broker epoch.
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

// PutHealth stores a node's report. Unlike Update it does not wait for listeners, so it works while a listener
// is stuck on the disk.
func (c *Cluster) PutHealth(ctx context.Context, id int32, health Health) error {
	key := nodeKey(healthPrefix, id)
	// The expectation keeps an earlier write that timed out from landing after this one.
	_, revision, err := readKey[Health](ctx, c.store, key)
	if err == nil {
		_, err = c.store.Commit(ctx, Txn{Expect: map[string]int64{key: revision}, Put: map[string]json.RawMessage{key: encode(health)}})
	}
	return err
}
