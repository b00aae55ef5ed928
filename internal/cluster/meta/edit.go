package meta

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/google/uuid"
)

// leadershipBytes is room for one partition in the two changes that free a full
// disk: a node's start, which gives each a new epoch, and a topic's deletion.
const leadershipBytes = 384

// What an Edit that is not Full has room for.
const (
	itemKeys     = 12
	MaxItemBytes = 1 << 20
)

// An Edit gathers writes that are committed together, and only if nobody has
// changed their keys since the view that they were based on.
type Edit struct {
	cluster *Cluster
	base    int64
	txn     Txn
	err     error
	bytes   int
	full    bool
	// How many of each it has written or reserved so far.
	tombstones, producerIDs int64
	then                    []func()
}

// Update calls plan, which reads the Cluster and fills in the Edit, and commits
// the result; it calls plan again if another node got in between. Once it
// returns nil, the change is durable and this node has acted on it. Updates of
// one Cluster do not overlap. A plan of no fixed size must heed Edit.Full.
func (c *Cluster) Update(ctx context.Context, plan func(*Edit) error) error {
	select {
	case c.editing <- struct{}{}:
		defer func() { <-c.editing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for revision := int64(0); ; {
		base, err := c.await(ctx, revision)
		if err != nil {
			return err
		}
		edit := Edit{cluster: c, base: base, txn: Txn{Expect: map[string]int64{}, Put: map[string]json.RawMessage{}}}
		if err := plan(&edit); err != nil || len(edit.txn.Put) == 0 {
			return err
		}
		edit.txn.RoomBytes += leadershipBytes * int64(c.PartitionCount())
		if err = edit.err; err == nil {
			revision, err = c.store.Commit(ctx, edit.txn)
		}
		if errors.Is(err, ErrConflict) {
			revision = base + 1
			continue
		}
		if err == nil {
			_, err = c.await(ctx, revision)
		}
		if err != nil {
			return err
		}
		for _, f := range edit.then {
			f()
		}
		if !edit.full {
			return nil
		}
	}
}

// await returns the applied revision once it has reached the given one.
func (c *Cluster) await(ctx context.Context, revision int64) (int64, error) {
	for {
		c.mu.RLock()
		applied, advanced, err := c.applied, c.advanced, c.err
		c.mu.RUnlock()
		if applied >= revision || err != nil {
			return applied, err
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// Full reports that the Edit has no room for one more item, which may have a
// dozen keys and 1 MiB. The plan must then return. What it has written is
// committed, and it is called again for the rest.
func (e *Edit) Full() bool { return e.FullFor(itemKeys) }

// FullFor is Full for an item that may write or expect this many keys.
func (e *Edit) FullFor(keys int) bool {
	keys += max(len(e.txn.Expect), len(e.txn.Put)+len(e.txn.DeleteUnder))
	e.full = e.cluster.Shared() && (keys > MaxTxnKeys || e.bytes+MaxItemBytes+MaxItemBytes/8 > MaxTxnBytes)
	return e.full
}

// Then has f called once the Edit is committed and this node has acted on it, so
// that a plan can tell where to go on. An Edit that writes nothing is not committed.
func (e *Edit) Then(f func()) { e.then = append(e.then, f) }

// Revision returns that of the view on which the Edit is based.
func (e *Edit) Revision() int64 { return e.base }

func (e *Edit) expect(key string) {
	e.cluster.mu.RLock()
	defer e.cluster.mu.RUnlock()
	revision, exists := e.cluster.state.revisions[key]
	// The plan may have read this key before a change that arrived since.
	if revision > e.base || !exists && e.cluster.state.lastDelete > e.base {
		e.err = ErrConflict
	}
	if _, again := e.txn.Expect[key]; !again {
		e.bytes += len(key)
	}
	e.txn.Expect[key] = revision
}

func (e *Edit) put(key string, data any) {
	value, err := json.Marshal(envelope[any]{recordVersion, data})
	if err != nil {
		e.err = err
	}
	e.putEncoded(key, value)
}

func (e *Edit) putEncoded(key string, value json.RawMessage) {
	e.expect(key)
	e.txn.Put[key] = value
	e.bytes += len(key) + len(value)
}

func (e *Edit) delete(key string) {
	e.expect(key)
	e.txn.Put[key] = nil
	e.bytes += len(key)
}

// PutTopic creates a topic that is no schedule topic, or changes its settings or its
// schedule topic, or adds partitions. To change one that exists, see SetPartition.
func (e *Edit) PutTopic(topic *Topic) {
	e.put(topicPrefix+topic.Name, recordOf(topic))
	added := len(topic.Partitions)
	if old := e.cluster.Topic(topic.Name); old != nil {
		added -= len(old.Partitions)
		if old.ScheduleTopicID != uuid.Nil && old.ScheduleTopicID != topic.ScheduleTopicID {
			e.putTombstone(old.ScheduleTopicID)
		}
	}
	e.txn.RoomBytes += leadershipBytes * int64(added)
}

// Fits reports whether PutTopic of topic stays within MaxItemBytes, or need not.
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
	if topic.ScheduleTopicID != uuid.Nil {
		e.putTombstone(topic.ScheduleTopicID)
	}
	if e.cluster.Shared() {
		e.txn.DeleteUnder = append(e.txn.DeleteUnder, leadershipKeys(topic.ID))
		return
	}
	// A single node's store takes any number of keys in one commit, but would have
	// to go through those of every other topic to find a prefix.
	for i := range topic.Partitions {
		e.delete(leadershipKey(topic.ID, int32(i)))
	}
}

// SetPartition changes the replicas and leadership of one partition, and so of
// its twin in the topic's schedule topic or target.
func (e *Edit) SetPartition(topic *Topic, index int32, partition Partition) {
	name, id := topic.Name, topic.ID
	if topic.IsScheduleTopic() {
		name, id = name[len(ScheduleTopicPrefix):], topic.TargetID
	}
	e.expect(topicPrefix + name)
	e.put(leadershipKey(id, index), partition)
}

// SetSettings replaces the run-time broker settings of one node, or of AllNodes.
func (e *Edit) SetSettings(node int32, settings map[string]string) {
	if key := nodeKey(settingsPrefix, node); len(settings) == 0 {
		e.delete(key)
	} else {
		e.put(key, settings)
	}
}

// SetQuota replaces an entity's quota; one without limits is deleted.
func (e *Edit) SetQuota(quota Quota) {
	if key := quotaPrefix + quota.Entity.Key(); len(quota.Limits) == 0 {
		e.delete(key)
	} else {
		e.put(key, quota)
	}
}

// ReserveProducerIDs claims count ids that nobody has had, and returns the first.
func (e *Edit) ReserveProducerIDs(count int64) int64 {
	e.cluster.mu.RLock()
	first := e.cluster.state.nextProducerID + e.producerIDs
	e.cluster.mu.RUnlock()
	if count > 0 {
		e.producerIDs += count
		e.put(producerIDsKey, first+count)
	}
	return first
}
