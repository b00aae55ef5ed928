package replica

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A Topic is the partitions of one topic. Each change to its metadata makes a new Topic.
type Topic struct {
	Name       string
	ID         uuid.UUID
	partitions []atomic.Pointer[Partition] // one that is reopened is replaced in place
	described  *meta.Topic
	settings   *settings.Topic
	logConfig  commitlog.Config
}

// Len returns the number of partitions. t may be nil.
func (t *Topic) Len() int {
	if t == nil {
		return 0
	}
	return len(t.partitions)
}

// Partition returns one of the topic's partitions. t may be nil.
func (t *Topic) Partition(index int32) (*Partition, error) {
	if index < 0 || int(index) >= t.Len() {
		return nil, partition.ErrUnknown
	}
	return t.partitions[index].Load(), nil
}

// all yields the partitions. t may be nil.
func (t *Topic) all(yield func(*Partition) bool) {
	for i := range t.Len() {
		if !yield(t.partitions[i].Load()) {
			return
		}
	}
}

// A topicIndex is where requests look topics up.
type topicIndex struct {
	mu     sync.RWMutex
	byName map[string]*Topic
	byID   map[uuid.UUID]*Topic
}

// Topic returns the named topic, or nil.
func (x *topicIndex) Topic(name string) *Topic {
	if len(name) > meta.MaxTopicNameBytes {
		return nil // not worth hashing
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.byName[name]
}

// TopicByID returns the topic with this id, or nil.
func (x *topicIndex) TopicByID(id uuid.UUID) *Topic {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.byID[id]
}

func (x *topicIndex) findForFetch(ref PartitionRef, byID bool) (found *fetch.Partition, topicName string) {
	var topic *Topic
	if byID {
		topic = x.TopicByID(ref.TopicID)
	} else {
		topic = x.Topic(ref.Topic)
	}
	if topic == nil {
		return nil, ""
	}
	if p, err := topic.Partition(ref.Index); err == nil {
		found = p.fetches
	}
	return found, topic.Name
}

func (x *topicIndex) partitions() (all []*Partition) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for _, topic := range x.byName {
		all = slices.AppendSeq(all, topic.all)
	}
	return all
}

func (x *topicIndex) publishTopic(topic *Topic) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.byName[topic.Name], x.byID[topic.ID] = topic, topic
}

// removeTopics returns the partitions that the topics had.
func (x *topicIndex) removeTopics(topics []*meta.Topic) (removed []*Partition) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, topic := range topics {
		if known := x.byID[topic.ID]; known != nil {
			removed = slices.AppendSeq(removed, known.all)
			delete(x.byName, topic.Name)
			delete(x.byID, topic.ID)
		}
	}
	return removed
}
