package txn

import (
	"slices"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
)

// shardHost is the host of a running node's machine.
type shardHost struct {
	*coordinator.Shard
	c *Coordinator
}

func (h shardHost) limits() *settings.Transactions { return &h.c.cfg.Settings.Broker().Transactions }

func (h shardHost) release(e *ending) {
	e.over.Store(true)
	h.Later(func() { h.c.waits.Notify(e) })
}

// deliver starts its goroutine under the shard's lock, so that Close, having
// unloaded the shards, can wait for them all.
func (h shardHost) deliver(marker replica.Marker, to []Partition, then func([]error)) {
	marker.CoordinatorEpoch = h.Leadership.Epoch
	durable := make(chan error, 1)
	h.WhenDurable(func(err error) { durable <- err })
	h.c.deliveries.Go(func() {
		var results []error
		if err := <-durable; err != nil {
			results = slices.Repeat([]error{err}, len(to))
		} else {
			results = h.c.writeMarkers(marker, to)
		}
		_ = h.Do(func() { then(results) }) // if it was unloaded, the next coordinator sends them again
	})
}
