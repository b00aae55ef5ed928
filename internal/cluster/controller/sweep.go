package controller

import (
	"slices"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A decision returns the next state of one of a topic's partitions.
type decision func(r rules, topic *meta.Topic, index int) meta.Partition

// A sweep applies a decision to the partitions of some topics, in as many commits as that takes. Each commit
// continues where the previous commit ended, so the work is linear.
type sweep struct {
	env
	decide decision
	// The topics that are left, and how many partitions of the first are done.
	topics []uuid.UUID
	done   int
	// changed counts the partitions whose changes were committed.
	changed int
}

// sweepAll returns a sweep of every partition in the cluster.
func (e env) sweepAll(decide decision) *sweep {
	s := &sweep{env: e, decide: decide}
	for _, topic := range e.cluster.StoredTopics() {
		s.topics = append(s.topics, topic.ID)
	}
	return s
}

func (e env) rulesOf(topic *meta.Topic, live liveNodes) rules {
	cfg := e.settings.Topic(topic.Settings)
	reports := map[int32]meta.Health{}
	for node := range live {
		if health := e.cluster.Health(node); len(health.Unfit)+len(health.Unreachable) > 0 {
			reports[node] = health
		}
	}
	return rules{
		live: live, health: reports, minISR: cfg.MinInSyncReplicas, unclean: cfg.UncleanElection,
		noFsync: !e.settings.Broker().Fsync && cfg.FlushMessages != 1,
		alone:   !e.cluster.Shared(), verify: e.cluster.FeatureLevel() >= meta.SafeguardsLevel,
	}
}

// fill adds the next changes to edit, and reports whether the sweep is then complete. If it is, the edit has
// room for one more item.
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

// partitionKeys returns how many keys setPartition writes or expects.
func partitionKeys(old, next meta.Partition) int {
	return 2 + len(old.Replicas) + len(meta.Except(next.Replicas, old.Replicas...))
}

// setPartition writes a partition's next state, on condition that the Registration of each replica is still as
// the rules saw it.
func (e env) setPartition(edit *meta.Edit, topic *meta.Topic, index int32, next meta.Partition) {
	old := topic.Partitions[index]
	for _, node := range slices.Concat(old.Replicas, next.Replicas) {
		edit.ExpectRegistration(node)
	}
	edit.SetPartition(topic, index, next)
	if next.Suspect() && !old.Suspect() && !next.LongestMayLead {
		edit.Then(func() {
			e.logger.Error("every replica of a partition may have lost records, "+
				"so it has no leader until `pawl topic elect --unclean TOPIC` accepts that",
				"topic", topic.Name, "partition", index)
		})
	}
	if next.LossEpoch > old.LossEpoch {
		edit.Then(func() {
			e.logger.Warn("elected a leader that may lack acknowledged records",
				"topic", topic.Name, "partition", index, "leader", next.Leader)
		})
	}
}
