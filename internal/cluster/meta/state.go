package meta

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/google/uuid"
)

// state is the store's content, decoded. It has no lock of its own.
type state struct {
	revisions      map[string]int64
	lastDelete     int64 // the last revision that deleted a key
	cluster        clusterRecord
	nextProducerID int64
	topics         map[string]*Topic
	topicsByID     map[uuid.UUID]*Topic
	partitions     int
	assignments    int // the partitions that are not in schedule topics
	retired        map[int32]bool
	nodes          map[int32]Node
	registrations  map[int32]Registration
	health         map[int32]Health
	stamps         map[int32]int64
	tombstones     tombstones
	credentials    map[string]Credentials
	settings       map[int32]map[string]string
	quotas         map[string]Quota
}

func newState() state {
	return state{
		revisions:     map[string]int64{},
		topics:        map[string]*Topic{},
		topicsByID:    map[uuid.UUID]*Topic{},
		nodes:         map[int32]Node{},
		retired:       map[int32]bool{},
		registrations: map[int32]Registration{},
		health:        map[int32]Health{},
		stamps:        map[int32]int64{},
		tombstones:    tombstones{bySlot: map[string]uuid.UUID{}, topics: map[uuid.UUID]bool{}},
		credentials:   map[string]Credentials{},
		settings:      map[int32]map[string]string{},
		quotas:        map[string]Quota{},
	}
}

// A Delta says what one change touched.
type Delta struct {
	Topics   []*Topic // created or changed
	Deleted  []*Topic
	Settings bool
	Quotas   bool
	Nodes    bool // a node was added, removed or changed, or its Registration was
	Health   bool // a node reported on its Health
}

// applier applies one change to a state.
type applier struct {
	*state
	delta Delta
	fresh map[uuid.UUID]*Topic // created by this change and not yet visible to readers, so still writable
}

func (s *state) apply(change Change) (Delta, error) {
	a := applier{state: s, fresh: map[uuid.UUID]*Topic{}}
	// Topics go first, since partitions refer to them.
	for _, topics := range []bool{true, false} {
		for _, entry := range change.Entries {
			if strings.HasPrefix(entry.Key, topicPrefix) != topics {
				continue
			}
			if err := a.entry(entry); err != nil {
				return Delta{}, fmt.Errorf("reading the metadata key %q: %w", entry.Key, err)
			}
			setOrDelete(s.revisions, entry.Key, entry.Revision, entry)
			if entry.Value == nil {
				s.lastDelete = change.Revision
			}
		}
	}
	a.deriveScheduleTopics()
	a.delta.Topics = slices.SortedFunc(maps.Values(a.fresh), byName)
	return a.delta, nil
}

func byName(a, b *Topic) int { return cmp.Compare(a.Name, b.Name) }

func setOrDelete[K comparable, V any](m map[K]V, key K, value V, entry Entry) {
	if entry.Value == nil {
		delete(m, key)
	} else {
		m[key] = value
	}
}

func decodeInto[K comparable, V any](m map[K]V, key K, entry Entry) error {
	value, err := decode[V](entry)
	setOrDelete(m, key, value, entry)
	return err
}

func decodeByNode[V any](m map[int32]V, id string, entry Entry) error {
	node, err := strconv.ParseInt(id, 10, 32)
	if err != nil {
		return err
	}
	return decodeInto(m, int32(node), entry)
}

func (a *applier) entry(entry Entry) (err error) {
	kind, name := entry.Key, ""
	if slash := strings.IndexByte(kind, '/'); slash >= 0 {
		kind, name = kind[:slash+1], kind[slash+1:]
	}
	switch kind {
	case clusterIDKey:
		a.delta.Health = true // Health reports count only from SafeguardsLevel on
		a.cluster, err = decodeCluster(entry)
	case producerIDsKey:
		a.nextProducerID, err = decode[int64](entry)
	case topicPrefix:
		err = a.topic(name, entry)
	case partitionPrefix:
		err = a.partition(name, entry)
	case nodePrefix:
		a.delta.Nodes = true
		err = decodeByNode(a.nodes, name, entry)
	case retiredPrefix:
		err = decodeByNode(a.retired, name, entry)
	case registrationPrefix:
		a.delta.Nodes = true
		err = decodeByNode(a.registrations, name, entry)
	case healthPrefix:
		a.delta.Health = true
		err = decodeByNode(a.health, name, entry)
	case stampPrefix:
		err = decodeByNode(a.stamps, name, entry)
	case tombstonePrefix:
		err = a.tombstones.apply(name, entry)
	case credentialPrefix:
		err = decodeInto(a.credentials, name, entry)
	case settingsPrefix:
		a.delta.Settings = true
		err = decodeByNode(a.settings, name, entry)
	case quotaPrefix:
		a.delta.Quotas = true
		err = decodeInto(a.quotas, name, entry)
	}
	return err
}

func (a *applier) topic(name string, entry Entry) error {
	record, err := decode[topicRecord](entry)
	if err != nil {
		return err
	}
	var kept []Partition
	if old := a.topics[name]; old != nil {
		if a.uninstall(old, record.ID) {
			kept = old.Partitions
		}
		if scheduleTopic := a.topicsByID[old.ScheduleTopicID]; scheduleTopic != nil {
			a.uninstall(scheduleTopic, record.ScheduleTopic)
		}
	}
	if entry.Value == nil {
		return nil
	}
	topic := &Topic{
		Name: name, ID: record.ID, Settings: record.Settings, ScheduleTopicID: record.ScheduleTopic,
		WantedReplicas: record.WantedReplicas, Partitions: make([]Partition, len(record.Replicas)),
	}
	for i, replicas := range record.Replicas {
		if len(replicas) == 0 {
			return fmt.Errorf("partition %d has no replica", i)
		}
		topic.Partitions[i] = Partition{Replicas: replicas, Leadership: Leadership{Leader: replicas[0], ISR: replicas}}
		if i < len(kept) && kept[i].Revision > 0 {
			topic.Partitions[i] = kept[i]
		}
	}
	a.install(topic)
	return nil
}

// uninstall removes old from the indexes, and reports whether successor is the same topic. If it is not, old
// has been deleted.
func (a *applier) uninstall(old *Topic, successor uuid.UUID) (livesOn bool) {
	a.count(old, -1)
	delete(a.topics, old.Name)
	delete(a.topicsByID, old.ID)
	if old.ID != successor {
		a.delta.Deleted = append(a.delta.Deleted, old)
	}
	return old.ID == successor
}

func (a *applier) count(topic *Topic, sign int) {
	a.partitions += sign * len(topic.Partitions)
	if !topic.IsScheduleTopic() {
		a.assignments += sign * len(topic.Partitions)
	}
}

func (a *applier) install(topic *Topic) {
	if a.topicsByID[topic.ID] == nil {
		a.count(topic, 1)
	}
	a.topics[topic.Name], a.topicsByID[topic.ID], a.fresh[topic.ID] = topic, topic, topic
}

func (a *applier) partition(name string, entry Entry) error {
	record, err := decode[Partition](entry)
	if err != nil || entry.Value == nil {
		return err
	}
	topicID, number, _ := strings.Cut(name, "/")
	id, idErr := uuid.Parse(topicID)
	partition, numberErr := strconv.Atoi(number)
	topic := a.topicsByID[id]
	if idErr != nil || numberErr != nil || topic == nil || partition < 0 || partition >= len(topic.Partitions) {
		return errors.New("it names no partition")
	}
	if a.fresh[id] == nil {
		topic = new(*topic)
		topic.Partitions = slices.Clone(topic.Partitions)
		a.install(topic)
	}
	record.Revision = entry.Revision
	if record.Replicas == nil {
		record.Replicas = topic.Partitions[partition].Replicas
	}
	topic.Partitions[partition] = record
	return nil
}
