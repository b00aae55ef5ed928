package txn

import (
	"encoding/binary"
	"fmt"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// txnRecord is the value of a transactional id's record.
type txnRecord struct {
	Identity
	// lastEpoch is the epoch that the same producer had before, and may still send
	// if it missed the answer.
	lastEpoch int16
	// When the epochs run out, nextID is the producer id that takes over once the
	// markers are written, and previousID the one that it took over from.
	previousID, nextID int64

	state      kmsg.TransactionState
	version2   bool
	timeoutMs  int32
	partitions []Partition // sorted; replaced, never modified
	startedAt  int64
	updatedAt  int64
}

const (
	valueVersion = 1
	// lastEpochTag is a field of Pawl's own, which Kafka's readers pass over.
	// Without it a restart would fence a producer that retries InitProducerId.
	lastEpochTag = 10_000
)

// byTopic groups each run of partitions that have the same topic.
func byTopic(partitions []Partition) (topics []kmsg.TxnMetadataValueTopic) {
	for i, p := range partitions {
		if i == 0 || p.Topic != partitions[i-1].Topic {
			topics = append(topics, kmsg.TxnMetadataValueTopic{Topic: p.Topic})
		}
		last := &topics[len(topics)-1]
		last.Partitions = append(last.Partitions, p.Index)
	}
	return topics
}

// listBytes is at least what sorted partitions take in a record.
func listBytes(partitions []Partition) (size int) {
	const perTopic, perPartition = 5, 4
	for i, p := range partitions {
		size += perPartition
		if i == 0 || p.Topic != partitions[i-1].Topic {
			size += perTopic + len(p.Topic)
		}
	}
	return size
}

func (s *txnRecord) encode() []byte {
	v := kmsg.TxnMetadataValue{
		Version: valueVersion, ProducerID: s.ID, ProducerEpoch: s.Epoch,
		PreviousProducerID: s.previousID, NextProducerID: s.nextID, NextProducerEpoch: none,
		State: s.state, TimeoutMillis: s.timeoutMs, Topics: byTopic(s.partitions),
		StartTimestamp: s.startedAt, LastUpdateTimestamp: s.updatedAt,
	}
	if v.Topics == nil && s.state != empty {
		v.Topics = []kmsg.TxnMetadataValueTopic{} // as Kafka writes it
	}
	if s.version2 {
		v.ClientTransactionVersion = 2
	}
	if s.lastEpoch != none {
		v.UnknownTags.Set(lastEpochTag, binary.BigEndian.AppendUint16(nil, uint16(s.lastEpoch)))
	}
	return v.AppendTo(nil)
}

func decodeRecord(value []byte) (txnRecord, error) {
	var v kmsg.TxnMetadataValue
	if err := v.ReadFrom(value); err != nil {
		return txnRecord{}, err
	}
	if v.Version < 0 || v.Version > valueVersion || v.State < empty || v.State > completeAbort {
		return txnRecord{}, fmt.Errorf("version %d with state %d is unknown", v.Version, v.State)
	}
	s := txnRecord{
		Identity: Identity{v.ProducerID, v.ProducerEpoch}, lastEpoch: none,
		previousID: v.PreviousProducerID, nextID: v.NextProducerID,
		state: v.State, version2: v.ClientTransactionVersion >= 2, timeoutMs: v.TimeoutMillis,
		startedAt: v.StartTimestamp, updatedAt: v.LastUpdateTimestamp,
	}
	v.UnknownTags.Each(func(tag uint32, field []byte) {
		if tag == lastEpochTag && len(field) == 2 {
			s.lastEpoch = int16(binary.BigEndian.Uint16(field))
		}
	})
	for _, topic := range v.Topics {
		for _, index := range topic.Partitions {
			s.partitions = append(s.partitions, Partition{topic.Topic, index})
		}
	}
	return s, nil
}

// record returns the batch that gives id a value; nil removes it.
func record(id string, value []byte, now int64) batch.Batch {
	builder := batch.NewBuilder()
	builder.Add(now, (&kmsg.TxnMetadataKey{TransactionalID: id}).AppendTo(nil), value)
	return builder.Build()
}

// Replay implements coordinator.Machine.
func (m *machine) Replay(b batch.Batch) error {
	if b.Control() { // WriteTxnMarkers can put one in any partition
		return nil
	}
	for r, err := range b.Records() {
		if err != nil {
			return err
		}
		var key kmsg.TxnMetadataKey
		if err := key.ReadFrom(r.Key); err != nil || key.Version != 0 {
			return fmt.Errorf("the key at offset %d is not a transactional id", r.Offset)
		}
		if r.Value == nil {
			delete(m.entries, key.TransactionalID)
			continue
		}
		s, err := decodeRecord(r.Value)
		if err != nil {
			return fmt.Errorf("reading the state of %q: %w", key.TransactionalID, err)
		}
		m.ensure(key.TransactionalID).txnRecord = s
	}
	return nil
}
