package meta

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"strconv"

	"github.com/google/uuid"
)

// A Node is a broker that has been part of the cluster, live or not.
type Node struct {
	ID int32 `json:"id"`
	// Host and Port are where the other nodes reach it. Clients get them too, unless their listener is in
	// Listeners.
	Host      string             `json:"host"`
	Port      int32              `json:"port"`
	Listeners map[string]Address `json:"listeners,omitempty"`
	// Directory identifies the data directory with which it last joined.
	Directory uuid.UUID `json:"directory,omitzero"`
	// FeatureLevel is the highest that its binary supports; 0 for the first release.
	FeatureLevel FeatureLevel `json:"featureLevel,omitempty"`
}

// An Address is what one listener advertises.
type Address struct {
	Host string `json:"host"`
	Port int32  `json:"port"`
}

// On returns the node as the clients of the named listener see it.
func (n Node) On(listener string) Node {
	if address, ok := n.Listeners[listener]; ok {
		n.Host, n.Port = address.Host, address.Port
	}
	return n
}

// Addr returns the node's host:port.
func (n Node) Addr() string { return net.JoinHostPort(n.Host, strconv.Itoa(int(n.Port))) }

// A Registration says that a node is live, like Kafka's broker registration. Only a live node leads or follows.
// The Registration is deleted when the node's lease expires.
type Registration struct {
	// Epoch is the broker epoch. It rises each time that the node joins, and is never 0.
	Epoch int64 `json:"epoch"`
	// Incarnation tells this process from any other that has the same node id.
	Incarnation uuid.UUID `json:"run"`
	// ShuttingDown says that the node is in a controlled shutdown, and should be given nothing new.
	ShuttingDown bool `json:"leaving,omitempty"`
}

// Nodes returns the nodes that have ever joined and were not removed, sorted by id.
func (c *Cluster) Nodes() []Node {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.SortedFunc(maps.Values(c.state.nodes), func(a, b Node) int { return cmp.Compare(a.ID, b.ID) })
}

// Node returns one of the Nodes.
func (c *Cluster) Node(id int32) (Node, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	node, ok := c.state.nodes[id]
	return node, ok
}

// Registration returns the zero Registration if the node is not live.
func (c *Cluster) Registration(id int32) Registration {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.registrations[id]
}

// Registrations returns the Registration of each live node, by id. The caller may modify the map.
func (c *Cluster) Registrations() map[int32]Registration {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return maps.Clone(c.state.registrations)
}

// Retired reports that a node was unregistered, and has not joined since.
func (c *Cluster) Retired(id int32) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.retired[id]
}

// PutNode adds a node or changes its address.
func (e *Edit) PutNode(node Node) {
	e.put(nodeKey(nodePrefix, node.ID), node)
	if e.cluster.Retired(node.ID) {
		e.delete(nodeKey(retiredPrefix, node.ID))
	}
}

// DeleteNode deletes a node with its settings and health, and marks it as Retired.
func (e *Edit) DeleteNode(id int32) {
	e.delete(nodeKey(nodePrefix, id))
	e.delete(nodeKey(settingsPrefix, id))
	e.delete(nodeKey(healthPrefix, id))
	e.put(nodeKey(retiredPrefix, id), true)
}

// PutRegistration ties a Registration to the lease of this Cluster's store.
func (e *Edit) PutRegistration(id int32, registration Registration) {
	key := nodeKey(registrationPrefix, id)
	e.put(key, registration)
	e.txn.Leased = append(e.txn.Leased, key)
}

// DeleteRegistration ends a node's Registration before its lease would.
func (e *Edit) DeleteRegistration(id int32) { e.delete(nodeKey(registrationPrefix, id)) }

// ExpectRegistration makes the commit fail if the node's Registration has appeared, changed or ended since the
// plan read it.
func (e *Edit) ExpectRegistration(id int32) { e.expect(nodeKey(registrationPrefix, id)) }

// Stamp returns the counter that a node periodically writes both here and in its data directory, or 0. If the
// two disagree, the metadata or the directory was restored from an older copy.
func (c *Cluster) Stamp(id int32) int64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.stamps[id]
}

// RaiseStamp records a node's Stamp, unless it is that high already.
func (e *Edit) RaiseStamp(id int32, stamp int64) {
	if stamp > e.cluster.Stamp(id) {
		e.put(nodeKey(stampPrefix, id), stamp)
	}
}
