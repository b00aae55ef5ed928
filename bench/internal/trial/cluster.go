package trial

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
)

// streamsKeys is how many keys the Streams application counts.
const streamsKeys = 10_000

func (t *trial) transactions(ctx context.Context) error {
	producers, err := load.Transactors(ctx, t.topic, t.shape())
	if err != nil {
		return err
	}
	if err := t.repeat(ctx, producers); err != nil {
		return err
	}
	return t.topic.CheckCommitted(ctx)
}

func (t *trial) javaTransactions(ctx context.Context) error {
	file, _, err := t.writeEvents(t.InFlight)
	if err != nil {
		return err
	}
	if err := t.repeatJavaJob(ctx, "transactions", "events="+file, fmt.Sprint("producers=", t.Connections)); err != nil {
		return err
	}
	return t.topic.CheckCommitted(ctx)
}

func (t *trial) streams(ctx context.Context) error {
	file, _, err := t.writeEvents(streamsKeys)
	if err != nil {
		return err
	}
	return t.repeatJavaJob(ctx, "streams",
		"events="+file, fmt.Sprint("partitions=", t.Partitions), "state="+filepath.Join(t.harness.scratch, "streams"))
}

func (t *trial) rebalance(ctx context.Context) error {
	group, err := load.NewGroup(ctx, t.topic, t.Connections)
	if err != nil {
		return err
	}
	defer group.Close()
	return t.repeat(ctx, []load.Step{func() (load.Tally, error) { return group.Rebalance(ctx) }})
}

// metadata lists all of a cluster's partitions again and again. Pawl hosts them. Kafka would need an open file for
// each, and minutes to create and delete them, so it is told that they are on another broker.
func (t *trial) metadata(ctx context.Context) (err error) {
	node := int32(1)
	if t.contender.Java {
		node = load.StandInID
		if err := load.RegisterStandIn(ctx, t.server.Addrs[0], t.server.Controller); err != nil {
			return err
		}
	}
	catalog, err := load.CreateCatalog(ctx, t.topic, t.records, node)
	if err != nil {
		return err
	}
	err = t.repeat(ctx, []load.Step{func() (load.Tally, error) { return catalog.List(ctx) }})
	if t.contender.Java { // the next run shares this Kafka
		err = errors.Join(err, catalog.Delete(ctx), load.UnregisterStandIn(ctx, t.server.Addrs[0]))
	}
	return err
}

// addReplica fills a topic on nodes 1 and 2, and times how long node 3 takes to copy it and join every ISR.
func (t *trial) addReplica(ctx context.Context) error {
	admin, err := t.topic.Client(ctx)
	if err != nil {
		return err
	}
	onTwo := func(partition int32) []int32 { return []int32{1 + partition%2, 2 - partition%2} }
	if err := t.topic.Reassign(ctx, admin, onTwo); err != nil {
		return err
	}
	producers, err := load.EventProducers(ctx, t.topic, t.shape(), t.Codec)
	if err != nil {
		return err
	}
	var filled load.Tally
	for filled.Bytes < t.maxBytes() {
		done, err := load.Repeat(0, producers)
		if err != nil {
			return err
		}
		filled.Records, filled.Bytes = filled.Records+done.Records, filled.Bytes+done.Bytes
	}
	err = t.measure(ctx, flatOutWindow, func(time.Duration) (load.Tally, error) {
		return filled, t.topic.Reassign(ctx, admin, func(partition int32) []int32 { return append(onTwo(partition), 3) })
	})
	if err != nil {
		return err
	}
	return t.topic.Await(ctx) // the first reassignment moved leaders
}
