package brokertest

import (
	"context"
	"slices"

	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// Clients stands for all clients in [Cluster.Cut].
const Clients int32 = -1

// Stop stops a node as SIGTERM does: it first hands over the partitions that it leads.
func (c *Cluster) Stop(id int32) {
	c.t.Helper()
	c.checkNode(id)
	if err := c.bed.Stop(id); err != nil {
		c.t.Fatalf("brokertest: %v", err)
	}
	c.refresh()
}

// Kill stops a node as kill -9 does. The other nodes take over its partitions once its lease has
// run out, which takes broker.session.timeout.ms: 3 seconds.
func (c *Cluster) Kill(id int32) {
	c.t.Helper()
	c.checkNode(id)
	c.bed.Kill(id)
}

// Restart starts a node on the data that it had, and stops it first if it runs. It
// returns when the node answers requests; it may yet have to catch up.
func (c *Cluster) Restart(id int32) {
	c.t.Helper()
	c.checkNode(id)
	if slices.Contains(c.isolated, id) && len(c.bed.IDs()) > 1 { // a node that is alone holds its own metadata
		c.t.Fatalf("brokertest: node %d cannot start while it is isolated: call Heal first", id)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := c.bed.Restart(ctx, id); err != nil {
		c.t.Fatalf("brokertest: %v", err)
	}
	c.refresh()
}

// Cut silently drops the network between two nodes, or a node and [Clients], in
// both directions, until [Cluster.Heal]. Both nodes keep their leases.
func (c *Cluster) Cut(one, other int32) {
	c.t.Helper()
	ends := [2]int32{one, other}
	for i, id := range ends {
		if id == Clients {
			ends[i] = testbed.Clients
		} else {
			c.checkNode(id)
		}
	}
	c.bed.Partition(ends[0], ends[1], testbed.Stalled)
}

// Isolate cuts a node off from the clients, the other nodes and the metadata store,
// until [Cluster.Heal]. The other nodes take over its partitions once its lease has run out.
func (c *Cluster) Isolate(id int32) {
	c.t.Helper()
	c.checkNode(id)
	c.bed.Isolate(id)
	c.isolated = append(c.isolated, id)
}

// Heal ends every [Cluster.Cut] and [Cluster.Isolate].
func (c *Cluster) Heal() {
	c.bed.Heal()
	c.isolated = nil
}
