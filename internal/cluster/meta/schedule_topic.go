package meta

// A schedule topic holds the records that are scheduled for another topic, its target. It has no key in the
// store: the target's record holds its id, and the rest is derived from the target. Each of its partitions
// shares the replicas, leader and ISR of the target's partition with the same index.

import (
	"maps"
	"slices"
	"strings"

	"github.com/google/uuid"
)

// ScheduleTopicPrefix followed by a target's name is the name of that target's schedule topic.
const ScheduleTopicPrefix = "__scheduled."

// IsScheduleTopic reports whether t holds the scheduled records of another topic.
func (t *Topic) IsScheduleTopic() bool { return t.TargetID != uuid.Nil }

// ScheduleTopic derives the schedule topic of t, which must have a ScheduleTopicID.
func (t *Topic) ScheduleTopic() *Topic {
	// These are fixed, so that no broker default can delete a pending record or change its timestamp.
	settings := map[string]string{
		"message.timestamp.type": "LogAppendTime",
		"cleanup.policy":         "delete",
		"retention.ms":           "-1",
		"retention.bytes":        "-1",
	}
	inherited := []string{"min.insync.replicas", "max.message.bytes", "flush.messages", "unclean.leader.election.enable"}
	for _, name := range inherited {
		if value, ok := t.Settings[name]; ok {
			settings[name] = value
		}
	}
	return &Topic{
		Name: ScheduleTopicPrefix + t.Name, ID: t.ScheduleTopicID, TargetID: t.ID,
		Partitions: t.Partitions, Settings: settings,
	}
}

// StoredTopics returns the topics that have keys of their own, which is all but the schedule topics.
func (c *Cluster) StoredTopics() []*Topic {
	return slices.DeleteFunc(c.Topics(), (*Topic).IsScheduleTopic)
}

// AssignmentCount returns the number of partitions in the StoredTopics.
func (c *Cluster) AssignmentCount() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.assignments
}

// storedUnder returns the topic whose keys hold t's partitions: t itself, or the target of a schedule topic.
func (t *Topic) storedUnder() (name string, id uuid.UUID) {
	if t.IsScheduleTopic() {
		return strings.TrimPrefix(t.Name, ScheduleTopicPrefix), t.TargetID
	}
	return t.Name, t.ID
}

// noteScheduleTopicChange writes a tombstone for target's schedule topic, unless that is the topic next.
func (e *Edit) noteScheduleTopicChange(target *Topic, next uuid.UUID) {
	if target.ScheduleTopicID != uuid.Nil && target.ScheduleTopicID != next {
		e.putTombstone(target.ScheduleTopicID)
	}
}

// deriveScheduleTopics brings up to date the schedule topic of each topic that the change touched.
func (a *applier) deriveScheduleTopics() {
	for _, target := range slices.Collect(maps.Values(a.fresh)) {
		if target.ScheduleTopicID != uuid.Nil {
			a.install(target.ScheduleTopic())
		}
	}
}
