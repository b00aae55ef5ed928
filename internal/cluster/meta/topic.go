package meta

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/google/uuid"
)

// A Topic describes a topic and its partitions. A Topic that the Cluster returned is never modified: a change
// produces a new Topic.
type Topic struct {
	Name       string
	ID         uuid.UUID
	Partitions []Partition
	Settings   map[string]string // its own overrides only
	// WantedReplicas is the replication factor that was requested, or the default at the time. The topic has
	// fewer replicas if the cluster was too small. It is 0 in a topic that the first release created.
	WantedReplicas int
	// ScheduleTopicID is the id of the topic's schedule topic, if it has one.
	ScheduleTopicID uuid.UUID
	// TargetID is set only in a schedule topic: see schedule_topic.go.
	TargetID uuid.UUID
}

// MaxTopicNameBytes is the longest name that a topic can have.
const MaxTopicNameBytes = 249

// The topics in which the coordinators keep their state.
const (
	OffsetsTopic      = "__consumer_offsets"
	TransactionsTopic = "__transaction_state"
)

// Internal reports whether only the broker may write to the named topic.
func Internal(topic string) bool { return topic == OffsetsTopic || topic == TransactionsTopic }

// Topic returns the named topic, or nil.
func (c *Cluster) Topic(name string) *Topic {
	if len(name) > MaxTopicNameBytes {
		return nil // not worth hashing
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.topics[name]
}

// TopicByID returns the topic with this id, or nil.
func (c *Cluster) TopicByID(id uuid.UUID) *Topic {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.topicsByID[id]
}

// Topics returns every topic, schedule topics too, sorted by name.
func (c *Cluster) Topics() []*Topic {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.SortedFunc(maps.Values(c.state.topics), byName)
}

// PartitionCount returns the number of partitions in all topics together.
func (c *Cluster) PartitionCount() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.partitions
}

// topicRecord is the stored form of a Topic. A partition's own key, if it has one, overrides Replicas.
type topicRecord struct {
	ID             uuid.UUID         `json:"id"`
	Replicas       [][]int32         `json:"replicas"`
	Settings       map[string]string `json:"settings,omitempty"`
	ScheduleTopic  uuid.UUID         `json:"companion,omitzero"`
	WantedReplicas int               `json:"wantedReplicas,omitempty"`
}

// PutTopic creates a topic, changes its settings or its ScheduleTopicID, or adds partitions. It must not be
// given a schedule topic. To change an existing partition, use SetPartition.
func (e *Edit) PutTopic(topic *Topic) {
	e.put(topicPrefix+topic.Name, recordOf(topic))
	added := len(topic.Partitions)
	if old := e.cluster.Topic(topic.Name); old != nil {
		added -= len(old.Partitions)
		e.noteScheduleTopicChange(old, topic.ScheduleTopicID)
	}
	e.txn.RoomBytes += partitionRecordBytes * int64(added)
}

// Fits reports whether topic's record is small enough to store. Only a shared store has a limit.
func (e *Edit) Fits(topic *Topic) bool {
	if !e.cluster.Shared() {
		return true
	}
	value, err := json.Marshal(recordOf(topic))
	return err == nil && len(value) <= MaxItemBytes
}

func recordOf(topic *Topic) topicRecord {
	record := topicRecord{
		ID: topic.ID, Settings: topic.Settings, ScheduleTopic: topic.ScheduleTopicID,
		WantedReplicas: topic.WantedReplicas, Replicas: make([][]int32, len(topic.Partitions)),
	}
	for i, partition := range topic.Partitions {
		record.Replicas[i] = partition.Replicas
	}
	return record
}

// DeleteTopic deletes a topic, its schedule topic, and all that is known of its partitions.
func (e *Edit) DeleteTopic(topic *Topic) {
	e.delete(topicPrefix + topic.Name)
	e.putTombstone(topic.ID)
	e.noteScheduleTopicChange(topic, uuid.Nil)
	if e.cluster.Shared() {
		e.txn.DeleteUnder = append(e.txn.DeleteUnder, partitionKeyPrefix(topic.ID))
		return
	}
	// A single node's store takes any number of keys in one commit, but scans all its keys to find a prefix.
	for i := range topic.Partitions {
		e.delete(partitionKey(topic.ID, int32(i)))
	}
}

// SetPartition changes the replicas and leadership of one partition. A schedule topic and its target share
// these, so either may be given.
func (e *Edit) SetPartition(topic *Topic, index int32, partition Partition) {
	name, id := topic.storedUnder()
	e.expect(topicPrefix + name)
	e.put(partitionKey(id, index), partition)
}
