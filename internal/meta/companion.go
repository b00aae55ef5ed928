package meta

import (
	"maps"

	"github.com/google/uuid"
)

// CompanionPrefix goes before a topic's name to name the topic that takes its
// scheduled records.
const CompanionPrefix = "__scheduled."

// IsCompanion reports whether the topic holds another's scheduled records.
func (t *Topic) IsCompanion() bool { return t.TargetID != uuid.Nil }

func companionOf(target *Topic) *Topic {
	settings := map[string]string{}
	for _, followed := range []string{"min.insync.replicas", "max.message.bytes", "flush.messages", "unclean.leader.election.enable"} {
		if value, ok := target.Settings[followed]; ok {
			settings[followed] = value
		}
	}
	maps.Copy(settings, companionSettings)
	return &Topic{
		Name: CompanionPrefix + target.Name, ID: target.CompanionID, TargetID: target.ID,
		Partitions: target.Partitions, Settings: settings,
	}
}

// companionSettings are those that no default of the broker may change.
var companionSettings = map[string]string{
	"message.timestamp.type": "LogAppendTime",
	"cleanup.policy":         "delete",
	"retention.ms":           "-1",
	"retention.bytes":        "-1",
}
