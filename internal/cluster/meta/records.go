package meta

import (
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strconv"

	"github.com/google/uuid"
)

// A Topic is a topic's whole description. One that the Cluster gave out is
// never changed: an edit makes another.
type Topic struct {
	Name       string
	ID         uuid.UUID
	Partitions []Partition
	Settings   map[string]string // its own overrides only
	// WantedReplicas is the replication factor that its creator asked for, or the default
	// of that time, which the cluster may have been too small for. It is 0 in a topic
	// that the first release made.
	WantedReplicas int
	// ScheduleTopicID is the id of the topic's schedule topic, if it has one.
	ScheduleTopicID uuid.UUID
	// TargetID is set only in a schedule topic. That has no record of its own: it shares
	// its target's Partitions, and its Settings follow from its target's.
	TargetID uuid.UUID
}

// ScheduleTopic describes the schedule topic of a topic that has a ScheduleTopicID.
func (t *Topic) ScheduleTopic() *Topic { return scheduleTopicOf(t) }

// MaxTopicNameBytes is the longest name that a topic can have.
const MaxTopicNameBytes = 249

// The topics in which the coordinators keep their state.
const (
	OffsetsTopic      = "__consumer_offsets"
	TransactionsTopic = "__transaction_state"
)

// Internal reports whether only the broker may write to the named topic.
func Internal(topic string) bool { return topic == OffsetsTopic || topic == TransactionsTopic }

// AllNodes stands for a node id in the settings that apply to every node.
const AllNodes int32 = -1

// A Quota holds the limits of one entity.
type Quota struct {
	Entity Entity             `json:"entity"`
	Limits map[string]float64 `json:"limits"`
}

// An Entity maps each of its types, such as "client-id", to a name, or to nil
// for that type's default.
type Entity map[string]*string

// Key returns a string that only equal entities share.
func (e Entity) Key() string {
	values := url.Values{}
	for kind, name := range e {
		if name == nil {
			values.Add("default", kind)
		} else {
			values.Add("named."+kind, *name)
		}
	}
	slices.Sort(values["default"])
	return values.Encode()
}

// The store's keys. A topic is one key however many partitions it has, since a
// partition gets a key only when its leadership first changes.
const (
	clusterIDKey       = "cluster"
	producerIDsKey     = "producer-ids"
	topicPrefix        = "topic/"
	leadershipPrefix   = "leadership/"
	registrationPrefix = "live/"
	healthPrefix       = "health/"
	stampPrefix        = "stamp/"
	tombstonePrefix    = "deleted/"
	credentialPrefix   = "credential/"
	nodePrefix         = "node/"
	retiredPrefix      = "retired/"
	settingsPrefix     = "settings/"
	quotaPrefix        = "quota/"
)

func nodeKey(prefix string, id int32) string { return prefix + strconv.Itoa(int(id)) }

func leadershipKeys(topic uuid.UUID) string { return leadershipPrefix + topic.String() + "/" }

func leadershipKey(topic uuid.UUID, partition int32) string {
	return leadershipKeys(topic) + strconv.Itoa(int(partition))
}

type topicRecord struct {
	ID             uuid.UUID         `json:"id"`
	Replicas       [][]int32         `json:"replicas"`
	Settings       map[string]string `json:"settings,omitempty"`
	ScheduleTopic  uuid.UUID         `json:"companion,omitzero"`
	WantedReplicas int               `json:"wantedReplicas,omitempty"`
}

// Each value carries its own version, since a shared store outlives upgrades.
const recordVersion = 1

type envelope[T any] struct {
	Version int `json:"v"`
	Data    T   `json:"data"`
}

func decode[T any](entry Entry) (data T, err error) {
	if entry.Value == nil {
		return data, nil
	}
	var record envelope[json.RawMessage]
	if err := json.Unmarshal(entry.Value, &record); err != nil {
		return data, err
	}
	if record.Version != recordVersion {
		return data, fmt.Errorf("its version is %d, not %d: it needs a newer Pawl", record.Version, recordVersion)
	}
	err = json.Unmarshal(record.Data, &data)
	return data, err
}
