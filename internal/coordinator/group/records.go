package group

import (
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// The versions that Kafka 4.4 writes. A key's version is also its type.
const (
	offsetKeyVersion   = 1
	groupKeyVersion    = 2
	offsetValueVersion = 4
	groupValueVersion  = 3
)

// expiryTag is a tagged field of Pawl's own, which other readers skip. The
// one version that has an expiry time lacks the topic id, without which an offset
// could pass to a new topic of the same name.
const expiryTag = 10_000

const (
	noProducer  = -1
	noTimestamp = -1
)

func offsetKey(group string, p partition) []byte { return appendOffsetKey(nil, group, p) }

func appendOffsetKey(dst []byte, group string, p partition) []byte {
	return (&kmsg.OffsetCommitKey{Version: offsetKeyVersion, Group: group, Topic: p.topic, Partition: p.index}).AppendTo(dst)
}

// barrierKey is the key of an offset that nobody can commit.
func barrierKey() []byte { return offsetKey("", partition{index: -1}) }

func groupKey(group string) []byte {
	return (&kmsg.GroupMetadataKey{Version: groupKeyVersion, Group: group}).AppendTo(nil)
}

func appendOffsetValue(dst []byte, o *Offset, now int64, retentionMs *int64) []byte {
	value := kmsg.OffsetCommitValue{
		Version: offsetValueVersion, Offset: o.Offset, LeaderEpoch: o.LeaderEpoch, Metadata: o.Metadata,
		CommitTimestamp: now, TopicID: o.TopicID,
	}
	if o.Timestamp > 0 {
		value.CommitTimestamp = o.Timestamp
	}
	if retentionMs != nil {
		const forever = 1 << 62 // and no overflow
		value.UnknownTags.Set(expiryTag, kbin.AppendInt64(nil, max(now+min(*retentionMs, forever), 0)))
	}
	return value.AppendTo(dst)
}

// write appends a batch of offsets or tombstones, and applies it.
func (m *machine) write(b batch.Batch, guard *replica.TxnGuard) error {
	if err := m.host.Append(b, guard); err != nil {
		return err
	}
	err := m.Replay(b)
	m.host.reportOffsetBytes(m.offsetBytes)
	return err
}

// erase writes a tombstone for each key, in order. It may fail part of the way.
func (m *machine) erase(keys [][]byte) error {
	now := m.host.Now()
	for len(keys) > 0 {
		builder := batch.NewBuilder()
		for ; len(keys) > 0 && builder.Size() < tombstoneBatchBytes; keys = keys[1:] {
			builder.Add(now, keys[0], nil)
		}
		if err := m.write(builder.Build(), nil); err != nil {
			return err
		}
	}
	return nil
}

// Replay implements coordinator.Machine.
func (m *machine) Replay(b batch.Batch) error {
	if b.Count() == 0 {
		return nil // compaction has left only the header
	}
	if b.Control() {
		commit, _, err := b.Marker()
		if err == nil {
			m.applyMarker(b.ProducerID(), commit)
		}
		return err
	}
	producerID := int64(noProducer)
	if b.Transactional() {
		producerID = b.ProducerID()
	}
	for record, err := range b.Records() {
		if err == nil {
			err = m.replayRecord(record.Key, record.Value, producerID)
		}
		if err != nil {
			return fmt.Errorf("reading a group's record: %w", err)
		}
	}
	return nil
}

func (m *machine) replayRecord(key, value []byte, producerID int64) error {
	reader := kbin.Reader{Src: key}
	switch kind := reader.Int16(); {
	case !reader.Ok():
		return errors.New("it has no key")
	case kind == 0 || kind == offsetKeyVersion:
		return m.replayOffset(key, value, producerID)
	case kind == groupKeyVersion:
		return m.replayClassicGroup(key, value)
	}
	return nil // a later release's record; Kafka skips those too
}

func (m *machine) replayOffset(rawKey, rawValue []byte, producerID int64) error {
	var key kmsg.OffsetCommitKey
	if err := key.ReadFrom(rawKey); err != nil {
		return err
	}
	p := partition{key.Topic, key.Partition}
	if rawValue == nil {
		m.applyTombstone(key.Group, p)
		return nil
	}
	var value kmsg.OffsetCommitValue
	if err := value.ReadFrom(rawValue); err != nil {
		return err
	}
	value.UnknownTags.Each(func(tag uint32, field []byte) {
		if tag == expiryTag && len(field) == 8 {
			value.ExpireTimestamp = (&kbin.Reader{Src: field}).Int64()
		}
	})
	m.replayed++
	m.applyOffset(key.Group, p, producerID, offsetRecord{
		offset: value.Offset, leaderEpoch: value.LeaderEpoch, metadata: value.Metadata, topicID: value.TopicID,
		committedAt: value.CommitTimestamp, expiresAt: value.ExpireTimestamp, order: m.replayed,
	})
	return nil
}
