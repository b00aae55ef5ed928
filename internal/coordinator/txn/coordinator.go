// Package txn coordinates transactions: which producer holds each transactional
// id, which partitions its transaction has, and how that ends. The state is kept
// in __transaction_state. The rules are in a machine with no clock, lock or I/O,
// one for each partition of that topic; Coordinator takes requests to the machines,
// and sends the markers that end a transaction. It may import coordinator, group,
// and the packages that coordinator may.
package txn

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/purgatory"
)

// endingWait is how long a request waits for a transaction's markers. They
// usually take one fsync, and a client that is refused backs off for longer.
const endingWait = time.Second

// Config holds the parts of a node that the coordinator uses.
type Config struct {
	coordinator.Config
	NextProducerID func(context.Context) (int64, error)
	// Groups takes the markers for __consumer_offsets, and Peers carries those for other nodes.
	Groups *group.Coordinator
	Peers  *peer.Pool
}

// A Coordinator serves the transactional ids whose partitions this node leads.
//
// Its errors are for the client. Its methods block until the state behind
// the answer is durable.
type Coordinator struct {
	cfg        Config
	shards     *coordinator.Shards[*machine]
	waits      *purgatory.Purgatory[*ending]
	deliveries sync.WaitGroup
	ctx        context.Context // of the deliveries
	cancel     context.CancelFunc
}

// Start loads the transactions in the background, and finishes those that were
// decided. It is called before the node serves.
func Start(cfg Config) *Coordinator {
	c := &Coordinator{cfg: cfg, waits: purgatory.New[*ending](cfg.Wheel)}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	barrierKey := (&kmsg.TxnMetadataKey{}).AppendTo(nil) // no transactional id is empty
	c.shards = coordinator.Start(cfg.Config, meta.TransactionsTopic, barrierKey, func(shard *coordinator.Shard) *machine {
		return newMachine(shardHost{shard, c})
	})
	return c
}

// Close returns when no marker is being written. It comes before the Close of
// the groups, the replicas and the peers.
func (c *Coordinator) Close() {
	c.shards.Close()
	c.cancel()
	c.deliveries.Wait()
	c.waits.Close()
}

// attempt calls f with id's machine, and returns once the state that f saw is durable.
// If id's transaction is then waiting for its markers, it returns that ending too.
func (c *Coordinator) attempt(id string, f func(*machine) error) (pending *ending, err error) {
	durable := make(chan error, 1)
	if refusal := c.shards.Do(id, func(m *machine) {
		err = f(m)
		if e := m.entries[id]; e != nil {
			pending = e.ending
		}
		m.host.(shardHost).WhenDurable(func(err error) { durable <- err })
	}); refusal != nil {
		return nil, refusal
	}
	return pending, cmp.Or(<-durable, err)
}

// do repeats attempt while f lacks a producer id or must wait for markers. If f
// itself decides a transaction, do waits for that transaction's markers too, so that a
// client reads its own commit.
func (c *Coordinator) do(ctx context.Context, id string, f func(*machine) error) error {
	if id == "" {
		return errNoID
	}
	spareID, deadline := int64(none), time.Now().Add(endingWait)
	for {
		pending, err := c.attempt(id, func(m *machine) error {
			m.spareID = spareID
			return f(m)
		})
		spareID = none
		switch {
		case errors.Is(err, errNoSpare):
			if spareID, err = c.cfg.NextProducerID(ctx); err != nil {
				return errcode.Errorf(kerr.CoordinatorNotAvailable, "taking a producer id: %w", err)
			}
		case err == nil && pending != nil:
			parked.Block(ctx, c.waits, endingWait, pending.over.Load, pending) // the decision stands either way
			return nil
		case !errors.Is(err, errEnding) || !parked.Block(ctx, c.waits, time.Until(deadline), pending.over.Load, pending):
			return err
		}
	}
}

// InitProducer makes the caller the only producer of a transactional id, and
// aborts what an earlier one left open. claimed is Nobody, or the caller's
// current identity.
func (c *Coordinator) InitProducer(ctx context.Context, id string, timeoutMs int32, claimed Identity) (Identity, error) {
	if len(id) > maxIDBytes {
		return Nobody, errLongID
	}
	return c.identify(ctx, id, func(m *machine) (Identity, error) { return m.initProducer(id, timeoutMs, claimed) })
}

// End commits or aborts p's transaction, and returns p's identity for the next.
func (c *Coordinator) End(ctx context.Context, p Producer, commit bool) (Identity, error) {
	return c.identify(ctx, p.TransactionalID, func(m *machine) (Identity, error) { return m.end(p, commit) })
}

func (c *Coordinator) identify(ctx context.Context, id string, f func(*machine) (Identity, error)) (next Identity, err error) {
	if err := c.do(ctx, id, func(m *machine) error { next, err = f(m); return err }); err != nil {
		return Nobody, err
	}
	return next, nil
}

// Add puts all of the partitions in p's transaction, or none. It opens one if
// need be.
func (c *Coordinator) Add(ctx context.Context, p Producer, partitions []Partition) error {
	return c.do(ctx, p.TransactionalID, func(m *machine) error { return m.add(p, partitions) })
}

// Verify returns, for each partition, nil if it is in p's open transaction.
func (c *Coordinator) Verify(ctx context.Context, p Producer, partitions []Partition) []error {
	results := make([]error, len(partitions))
	if err := c.do(ctx, p.TransactionalID, func(m *machine) error { return m.verify(p, partitions, results) }); err != nil {
		return slices.Repeat([]error{err}, len(partitions))
	}
	return results
}

// Describe calls done, maybe before it returns, with a transactional id's state.
func (c *Coordinator) Describe(id string, done func(Description, error)) {
	var d Description
	if id == "" {
		done(d, errNoID)
		return
	}
	c.shards.Durably(c.shards.Index(id), func(m *machine) (err error) {
		d, err = m.describe(id)
		return err
	}, func(err error) { done(d, err) })
}

// List returns this node's transactional ids in order, without their partitions.
// It does not wait for the disk.
func (c *Coordinator) List() ([]Description, error) {
	all, err := coordinator.List(c.shards, (*machine).list)
	slices.SortFunc(all, func(a, b Description) int { return cmp.Compare(a.TransactionalID, b.TransactionalID) })
	return all, err
}

// DescribeSize returns the most that Describe would give now.
func (c *Coordinator) DescribeSize(id string) (size coordinator.Size) {
	size.Add(len(id))
	_ = c.shards.Do(id, func(m *machine) { // Describe reports a refusal
		if e := m.entries[id]; e != nil {
			for _, p := range e.partitions {
				size.Add(len(p.Topic))
			}
		}
	})
	return size
}

// ListSize returns the size of what List would give now.
func (c *Coordinator) ListSize() coordinator.Size {
	return c.shards.SizeOfAll(func(m *machine, size *coordinator.Size) {
		for id := range m.entries {
			size.Add(len(id))
		}
	})
}
