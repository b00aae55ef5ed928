package meta

import (
	"maps"

	"github.com/google/uuid"
)

// ScheduleTopicPrefix goes before a topic's name to name the topic that takes its
// scheduled records.
const ScheduleTopicPrefix = "__scheduled."

// IsScheduleTopic reports whether the topic holds another's scheduled records.
func (t *Topic) IsScheduleTopic() bool { return t.TargetID != uuid.Nil }

func scheduleTopicOf(target *Topic) *Topic {
	settings := map[string]string{}
	for _, followed := range []string{"min.insync.replicas", "max.message.bytes", "flush.messages", "unclean.leader.election.enable"} {
		if value, ok := target.Settings[followed]; ok {
			settings[followed] = value
		}
	}
	maps.Copy(settings, scheduleTopicSettings)
	return &Topic{
		Name: ScheduleTopicPrefix + target.Name, ID: target.ScheduleTopicID, TargetID: target.ID,
		Partitions: target.Partitions, Settings: settings,
	}
}

// scheduleTopicSettings are those that no default of the broker may change.
var scheduleTopicSettings = map[string]string{
	"message.timestamp.type": "LogAppendTime",
	"cleanup.policy":         "delete",
	"retention.ms":           "-1",
	"retention.bytes":        "-1",
}
