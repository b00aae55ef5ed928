package controller

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A Joiner is a node that has just started.
type Joiner struct {
	meta.Node
	Incarnation uuid.UUID // identifies this process in its Registration
	// Condition is what its data directory shows. A new disk is also recognized by a new Directory.
	Condition Condition
	// Stamp is the stamp that it has just written to its data directory: see meta.Cluster.Stamp.
	Stamp int64
	// Voters are the nodes in --peers, which count as part of the cluster even before they have started.
	Voters []int32
}

// membership is this node's place in the cluster. It registers the node (membership_join.go), shuts it down
// in a controlled way (membership_leave.go), and knows which node is the active controller.
type membership struct {
	env
	stockProducerIDs func(edit *meta.Edit, clusterID string)
	self             atomic.Pointer[Joiner] // nil until the node has joined
}

// registrationOf returns the Registration of self's node id, and whether this process holds it.
func (m *membership) registrationOf(self Joiner) (held meta.Registration, own bool) {
	held = m.cluster.Registration(self.ID)
	return held, held.Epoch != 0 && held.Incarnation == self.Incarnation
}

// ID returns the active controller's node, or -1 if no node is live.
func (m *membership) ID() int32 { return m.controllerAmong(m.cluster.Registrations()) }

// Active reports whether this node is the active controller, as far as it knows.
func (m *membership) Active() bool {
	self, live := m.self.Load(), liveNodes(m.cluster.Registrations())
	return self != nil && m.controllerAmong(live) == self.ID && live[self.ID].Incarnation == self.Incarnation
}

// controllerAmong prefers fit nodes, since an unfit node's disk may stall the controller's work.
func (m *membership) controllerAmong(live liveNodes) int32 {
	fit := maps.Clone(live)
	maps.DeleteFunc(fit, func(node int32, registration meta.Registration) bool {
		return registration.ShuttingDown || len(m.cluster.Health(node).Unfit) > 0
	})
	if len(fit) > 0 {
		return fit.oldest()
	}
	return live.oldest()
}

// nodeIDs returns the sorted ids of the cluster's nodes, including voters that have not started yet.
func (m *membership) nodeIDs() (ids []int32) {
	if self := m.self.Load(); self != nil {
		ids = slices.DeleteFunc(slices.Clone(self.Voters), m.cluster.Retired)
	}
	for _, node := range m.cluster.Nodes() {
		ids = append(ids, node.ID)
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// raiseFeatureLevel brings the cluster to the highest level that every registered
// node supports, whether it is live or not.
func (m *membership) raiseFeatureLevel(ctx context.Context) error {
	return m.cluster.Update(ctx, func(edit *meta.Edit) error {
		nodes, level := m.cluster.Nodes(), meta.SupportedLevel
		for _, node := range nodes {
			level = min(level, node.FeatureLevel)
		}
		if level <= m.cluster.FeatureLevel() {
			return nil
		}
		// The commit fails if one of these nodes has meanwhile registered with an older binary.
		for _, node := range nodes[:min(len(nodes), meta.MaxTxnKeys-1)] {
			edit.ExpectNode(node.ID)
		}
		edit.SetCluster(m.cluster.ID(), level)
		edit.Then(func() {
			m.logger.Info("raised the feature level, so older binaries are refused from now on", "level", level)
		})
		return nil
	})
}
