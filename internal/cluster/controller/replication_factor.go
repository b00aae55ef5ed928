package controller

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// wantedReplicas returns the replication factor to which a partition grows by itself as
// nodes arrive, or 0 if it is to be left alone.
func wantedReplicas(broker *settings.Broker, topic *meta.Topic, p meta.Partition) (count int) {
	switch {
	case topic.Name == meta.OffsetsTopic:
		count = broker.OffsetsTopic.Replicas
	case topic.Name == meta.TransactionsTopic:
		count = broker.TransactionsTopic.Replicas
	case !p.Placed:
		count = topic.WantedReplicas
	}
	return min(count, maxReplicas)
}

// NarrowTopics returns the topics that the first release created with fewer replicas than a new topic would
// get. They are not widened, since that release did not record whether the count was requested.
func (e env) NarrowTopics() (names []string) {
	factor := min(e.settings.Broker().ReplicationFactor, len(e.cluster.Nodes()))
	narrow := func(p meta.Partition) bool { return len(p.Replicas) < factor && !p.Placed }
	for _, topic := range e.cluster.StoredTopics() {
		if topic.WantedReplicas == 0 && !meta.Internal(topic.Name) && slices.ContainsFunc(topic.Partitions, narrow) {
			names = append(names, topic.Name)
		}
	}
	return names
}

// reportNarrowTopics warns of NarrowTopics whenever their number changes.
func (d *duties) reportNarrowTopics() {
	const listed = 10
	names := d.NarrowTopics()
	if len(names) > 0 && len(names) != d.narrowTopics {
		d.logger.Warn("some topics from an earlier release have fewer replicas than default.replication.factor: "+
			"give them more with `pawl topic reassign`", "topics", len(names), "such_as", names[:min(len(names), listed)])
	}
	d.narrowTopics = len(names)
}
