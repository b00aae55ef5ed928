package meta

import (
	"strconv"

	"github.com/google/uuid"
)

// MaxTombstones is how many deletions of topics the cluster remembers. It covers
// the largest request, with a schedule topic for each topic.
const MaxTombstones = 20_000

// A tombstone records that a topic was deleted. A node deletes a topic's logs only if it finds a tombstone. A
// topic that is merely absent proves nothing, since the metadata may be an older copy.
type tombstone struct {
	Sequence int64     `json:"sequence"`
	Topic    uuid.UUID `json:"topic"`
}

// tombstones is a ring of keys, in which the newest tombstone overwrites the oldest.
type tombstones struct {
	bySlot map[string]uuid.UUID
	topics map[uuid.UUID]bool
	next   int64
}

func (t *tombstones) apply(slot string, entry Entry) error {
	record, err := decode[tombstone](entry)
	if err != nil {
		return err
	}
	delete(t.topics, t.bySlot[slot])
	setOrDelete(t.bySlot, slot, record.Topic, entry)
	setOrDelete(t.topics, record.Topic, true, entry)
	t.next = max(t.next, record.Sequence+1)
	return nil
}

// Deleted reports whether the topic with this id is among the last MaxTombstones
// that were deleted.
func (c *Cluster) Deleted(topic uuid.UUID) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.tombstones.topics[topic]
}

func (e *Edit) putTombstone(topic uuid.UUID) {
	e.cluster.mu.RLock()
	sequence := e.cluster.state.tombstones.next + e.tombstones
	e.cluster.mu.RUnlock()
	e.tombstones++
	e.put(tombstonePrefix+strconv.FormatInt(sequence%MaxTombstones, 10), tombstone{sequence, topic})
}
