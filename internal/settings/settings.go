// Package settings owns the broker and topic settings: their names (Kafka's), types, defaults and bounds, and
// which of several values takes precedence. It stores nothing durably, and may import errcode.
//
// To add a setting, add a row to a table (broker.go, cluster.go, connections.go, security.go or topic.go) and
// the field that the row fills. Then run go test -update, which regenerates docs/reference/settings.md.
package settings

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
)

// A Set holds one node's settings. It is safe for concurrent use.
type Set struct {
	current atomic.Pointer[snapshot]
}

// A snapshot is the layers and the typed values that follow from them.
type snapshot struct {
	layers
	broker Broker
	topic  Topic // the settings of a topic that has no overrides
}

// New returns the settings of a node that was started with static.
func New(static map[string]string) (*Set, error) {
	for _, name := range slices.Sorted(maps.Keys(static)) {
		if err := checkBrokerValue(name, static[name]); err != nil {
			return nil, err
		}
	}
	// The node's id has two names, and tools read either.
	own := maps.Clone(static)
	if id := cmp.Or(static[nodeID], static[brokerID]); id != "" {
		own[nodeID], own[brokerID] = id, cmp.Or(static[brokerID], id)
	}
	security, err := readSecurity(own)
	if err != nil {
		return nil, err
	}
	first := layers{static: own, security: security}.snapshot()
	if id, _ := first.find(brokerByName[brokerID]); id.number != int64(first.broker.NodeID) {
		return nil, fmt.Errorf("%s is %d but %s is %d: set only %[3]s", brokerID, id.number, nodeID, first.broker.NodeID)
	}
	if err := first.topic.check(); err != nil {
		return nil, err
	}
	s := &Set{}
	s.current.Store(first)
	return s, nil
}

// SetDynamic replaces the dynamic broker settings. It keeps the maps, and ignores invalid entries, which
// another release may have stored.
func (s *Set) SetDynamic(allNodes, thisNode map[string]string) {
	next := s.current.Load().layers
	if maps.Equal(next.allNodes, allNodes) && maps.Equal(next.thisNode, thisNode) {
		return
	}
	next.allNodes, next.thisNode = allNodes, thisNode
	s.current.Store(next.snapshot())
}

// Broker returns the current broker settings, which must not be modified.
func (s *Set) Broker() *Broker { return &s.current.Load().broker }

// Topic returns the current settings of a topic that has these overrides. They
// must not be modified.
func (s *Set) Topic(overrides map[string]string) *Topic {
	defaults := &s.current.Load().topic
	if len(overrides) == 0 {
		return defaults
	}
	topic := *defaults
	for _, setting := range topicSettings {
		if setting.toTopic == nil {
			continue
		}
		if v, ok := setting.valueIn(overrides); ok {
			setting.toTopic(&topic, v)
		}
	}
	return &topic
}
