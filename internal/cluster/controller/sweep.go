package controller

import (
	"slices"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A sweep rewrites the partitions of some topics, in as many commits as that takes.
// Each commit goes on where the last one ended, so the work is linear.
type sweep struct {
	*Controller
	decide func(r rules, topic *meta.Topic, index int) meta.Partition
	// The topics that are left, and how many partitions of the first are done.
	topics []uuid.UUID
	done   int
	// changed counts the records that were committed.
	changed int
}

// ownTopics returns every topic but the schedule topics, which share their targets' records.
func (c *Controller) ownTopics() []*meta.Topic {
	return slices.DeleteFunc(c.cluster.Topics(), (*meta.Topic).IsScheduleTopic)
}

func idsOf(topics []*meta.Topic) []uuid.UUID {
	ids := make([]uuid.UUID, len(topics))
	for i, topic := range topics {
		ids[i] = topic.ID
	}
	return ids
}

func (c *Controller) rulesOf(topic *meta.Topic, live liveNodes) rules {
	cfg := c.settings.Topic(topic.Settings)
	return rules{
		live: live, health: c.reportedHealth(live), minInSync: cfg.MinInSyncReplicas, unclean: cfg.UncleanElection,
		noFsync: !c.settings.Broker().Fsync && cfg.FlushMessages != 1,
		alone:   !c.cluster.Shared(), verify: c.cluster.FeatureLevel() >= meta.SafeguardsLevel,
	}
}

// fill adds the next changes to edit, and reports whether they are the last. If
// so, the edit has room for one more item.
func (s *sweep) fill(edit *meta.Edit) (last bool) {
	live, topics, done, changed := s.cluster.Registrations(), s.topics, s.done, s.changed
	edit.Then(func() { s.topics, s.done, s.changed = topics, done, changed })
	for ; len(topics) > 0; topics, done = topics[1:], 0 {
		topic := s.cluster.TopicByID(topics[0])
		if topic == nil {
			continue
		}
		for r := s.rulesOf(topic, live); done < len(topic.Partitions); done++ {
			next := s.decide(r, topic, done)
			if next.Same(topic.Partitions[done]) {
				continue
			}
			if edit.FullFor(partitionKeys(topic.Partitions[done], next)) {
				return false
			}
			s.setPartition(edit, topic, int32(done), next)
			changed++
		}
	}
	return !edit.Full()
}

// partitionKeys returns how many keys setPartition names.
func partitionKeys(old, next meta.Partition) int {
	return 2 + len(old.Replicas) + len(meta.Except(next.Replicas, old.Replicas...))
}

// setPartition writes a partition's next record, on condition that its replicas
// are as live, or as absent, as the rules took them to be.
func (c *Controller) setPartition(edit *meta.Edit, topic *meta.Topic, index int32, next meta.Partition) {
	old := topic.Partitions[index]
	for _, node := range slices.Concat(old.Replicas, next.Replicas) {
		edit.ExpectRegistration(node)
	}
	edit.SetPartition(topic, index, next)
	if next.Suspect() && !old.Suspect() && !next.LongestMayLead {
		edit.Then(func() {
			c.logger.Error("every replica of a partition may have lost records, so it has no leader until `pawl topic elect --unclean TOPIC` accepts that",
				"topic", topic.Name, "partition", index)
		})
	}
	if next.LossEpoch > old.LossEpoch {
		edit.Then(func() {
			c.logger.Warn("elected a leader that may lack acknowledged records", "topic", topic.Name, "partition", index, "leader", next.Leader)
		})
	}
}
