package api

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// A node that no longer leads a partition names its leader in the Produce or Fetch response,
// which spares the client a Metadata request (KIP-951).

// pointToLeader writes a partition's one tagged field, up to that field's own tags.
func (e *encoder) pointToLeader(tag byte, to *meta.Leadership) {
	e.Bytes = append(e.Bytes, 1, tag, 4+4+1)
	e.int32(to.Leader)
	e.int32(to.LeaderEpoch)
	if !slices.Contains(e.leaders, to.Leader) {
		e.leaders = append(e.leaders, to.Leader)
	}
}

// endWithLeaders ends the response, with the addresses of the leaders it names.
func (e *encoder) endWithLeaders(cluster *meta.Cluster, listener string) {
	var nodes []meta.Node
	if len(e.leaders) > 0 {
		nodes = slices.DeleteFunc(cluster.Nodes(), func(n meta.Node) bool { return !slices.Contains(e.leaders, n.ID) })
	}
	if len(nodes) == 0 { // also while a partition has no leader
		e.noTags()
		return
	}
	field := encoder{Reply: new(wire.Reply), flexible: true}
	field.length(len(nodes))
	for _, node := range nodes {
		node = node.On(listener)
		field.int32(node.ID)
		field.nullableText(&node.Host)
		field.int32(node.Port)
		field.nullableText(nil) // the rack
		field.noTags()
	}
	e.Bytes = append(e.Bytes, 1, 0) // one field, with tag 0
	e.uvarint(len(field.Bytes))
	e.Bytes = append(e.Bytes, field.Bytes...)
}
