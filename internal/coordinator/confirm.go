package coordinator

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// storeTimeout is how long a confirmation waits for the metadata store before it
// falls back on a barrier.
const storeTimeout = 250 * time.Millisecond

// A confirmer finds out whether this node still leads a shard's partition. A node
// that was frozen or cut off may have been deposed without hearing of it, and what it
// has in memory is then out of date.
//
// Either of two things proves that no other node had taken over when a request came:
//
//   - The metadata, brought up to date afterwards, still gives this node the Leadership.
//   - A record that is appended afterwards is committed, since a successor comes from
//     the in-sync replicas and stops fetching before it leads.
//
// The first writes nothing, and works while too few replicas are in sync. The second,
// a barrier, works while the metadata store has no quorum. The requests that wait when a
// round begins share one refresh, and one barrier for each partition.
type confirmer struct {
	cfg *Config
	// barrierKey is a key that nothing is ever stored under. A barrier is its
	// tombstone, which changes nothing for a reader of any release.
	barrierKey []byte
	worker     *worker.Coalescer

	mu      sync.Mutex
	waiting map[*Shard][]func(error)
}

func newConfirmer(cfg *Config, barrierKey []byte) *confirmer {
	c := &confirmer{cfg: cfg, barrierKey: barrierKey, waiting: map[*Shard][]func(error){}}
	c.worker = worker.NewCoalescer(c.runRound)
	return c
}

// confirm calls done, maybe before it returns, with nil if the shard's Leadership was
// still the partition's latest at some time after the call began. Otherwise the
// error is for the client.
func (c *confirmer) confirm(shard *Shard, done func(error)) {
	if c.soleReplica(shard.Leadership) {
		done(nil)
		return
	}
	c.mu.Lock()
	accepted := c.worker.Wake() // the round takes c.mu, so it will find done
	if accepted {
		c.waiting[shard] = append(c.waiting[shard], done)
	}
	c.mu.Unlock()
	if !accepted {
		done(errNotCoordinator)
	}
}

// soleReplica reports that there is no other node that could have taken over.
func (c *confirmer) soleReplica(leadership *replica.Leadership) bool {
	topic := c.cfg.Cluster.Topic(leadership.Topic)
	return topic != nil && int(leadership.Index) < len(topic.Partitions) &&
		slices.Equal(topic.Partitions[leadership.Index].Replicas, []int32{c.cfg.Settings.Broker().NodeID})
}

func (c *confirmer) runRound() {
	c.mu.Lock()
	round := c.waiting
	c.waiting = map[*Shard][]func(error){}
	c.mu.Unlock()
	if len(round) == 0 {
		return
	}
	ctx, cancel := c.cfg.Wheel.WithTimeout(context.Background(), storeTimeout)
	refreshed := c.cfg.Cluster.Refresh(ctx) == nil
	cancel()
	for shard, waiters := range round {
		answer := func(err error) {
			for _, done := range waiters {
				done(forClient(err))
			}
		}
		if refreshed {
			answer(shard.Leadership.Tail().Err) // Tail fails only if the Leadership is over
		} else {
			c.awaitBarrier(shard, answer)
		}
	}
}

// awaitBarrier needs no lock of the shard, since a barrier changes no machine.
func (c *confirmer) awaitBarrier(shard *Shard, done func(error)) {
	builder := batch.NewBuilder()
	builder.Add(shard.Now(), c.barrierKey, nil)
	barrier := []replica.Write{shard.Leadership.Append(builder.Build(), nil)}
	c.cfg.Replicas.AwaitWrites(barrier, 0, func() { done(barrier[0].Err) })
}
