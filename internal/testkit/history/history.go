// Package history checks the responses that clients received, and what the replicas hold at the end, against
// the cluster's guarantees. The simulation and the soak test share it. It has no clock or I/O, and imports
// only the standard library.
package history

import (
	"fmt"
	"strings"
	"time"
)

// ScheduleTopicPrefix goes before a topic's name to form the name of its schedule topic.
const ScheduleTopicPrefix = "__scheduled."

// A History is what the clients did and saw. All its times are from one clock.
type History struct {
	Writes       []*Write
	Transactions []*Transaction
	Reads        []Read
	Commits      []*Commit
	Lookups      []Lookup
	// Consumers lists the consumers that are expected to read all of every topic that is not internal.
	Consumers []Consumer
	// Trimmed has, for each partition, the highest offset before which records may be deleted: the offset of
	// a DeleteRecords, or math.MaxInt64 if retention applies. A DeleteRecords must not cover deliveries that
	// no consumer has read.
	Trimmed map[Partition]int64

	// Healed is when the last fault ended. Every operation must have succeeded again since, and every
	// scheduled record must have been delivered.
	Healed time.Time
	// ClockAhead and ClockBehind are the most by which any node's wall clock differed from the history's
	// clock.
	ClockAhead, ClockBehind time.Duration
	// Lossy says that more disks lost data than the durability guarantee covers. Even then no record may be
	// invented, the replicas must agree, and every partition must accept writes again.
	Lossy bool
}

// A Partition names one partition of a topic.
type Partition struct {
	Topic string
	Index int32
}

func (p Partition) String() string { return fmt.Sprintf("%s-%d", p.Topic, p.Index) }

// target returns the partition from which consumers read what is written to p. It is p itself unless p
// belongs to a schedule topic.
func (p Partition) target() Partition {
	return Partition{strings.TrimPrefix(p.Topic, ScheduleTopicPrefix), p.Index}
}

func (p Partition) internal() bool { return strings.HasPrefix(p.Topic, "__") }

// A Call is the start and end of a request. A request that was not acknowledged may take effect at any later
// time, or never.
type Call struct {
	Start, End time.Time
	Acked      bool
}

// A Write is one record that an idempotent producer sent with acks=all.
type Write struct {
	Call
	// Value is unique among all writes.
	Value     string
	Partition Partition
	Offset    int64 // if Acked
	// Producer names the sender, which sent its writes in the order of History.Writes.
	Producer    string
	Transaction *Transaction // or nil

	// The remaining fields are for a write to a schedule topic, which has DeliverAt, DeliverAfter or Cancel.
	DeliverAt    time.Time
	DeliverAfter time.Duration
	ScheduleID   string
	Cancel       bool
}

func (w *Write) String() string {
	if !w.Acked {
		return fmt.Sprintf("%s (sent to %s at %s)", w.Value, w.Partition, clock(w.Start))
	}
	return fmt.Sprintf("%s (acknowledged as %s@%d at %s)", w.Value, w.Partition, w.Offset, clock(w.End))
}

func clock(t time.Time) string { return t.UTC().Format("15:04:05.000") }

// A Transaction is one transaction of a producer. Its Call is the request that commits it.
type Transaction struct {
	Call
	Name string
	// Committing says that the producer asked to commit, which it does only once all the writes are
	// acknowledged. Otherwise the transaction was aborted or abandoned.
	Committing bool
}

// A Consumer is a client that reads.
type Consumer struct {
	Name          string
	ReadCommitted bool
}

// A Read is one record that a consumer was given.
type Read struct {
	Consumer
	Partition Partition
	Offset    int64
	Value     string
	Timestamp time.Time // the record's
	At        time.Time
}

// A Commit is one attempt, never repeated, to store a group's offset.
type Commit struct {
	Call
	Group     string
	Partition Partition
	Offset    int64
	// Tag is the committed offset's metadata, and is unique among all commits.
	Tag         string
	Transaction *Transaction // or nil
}

// A Lookup is the response to an OffsetFetch of a group's stable offset.
type Lookup struct {
	Start, End time.Time
	Group      string
	Partition  Partition
	Offset     int64 // -1 if there is none
	Tag        string
}

// A Replica is one node's log of a partition, at the end.
type Replica struct {
	Node       int32
	Partition  Partition
	Start, End int64
	// Compacted says that each replica may lack entries that the others still have.
	Compacted bool
	Entries   []Entry
}

// An Entry is a record or a marker in a log.
type Entry struct {
	Offset      int64
	LeaderEpoch int32
	ProducerID  int64
	Kind        EntryKind
	Value       string
	TimestampMs int64
}

// An EntryKind says what part an Entry has in a transaction.
type EntryKind int8

// The kinds of entry.
const (
	Plain EntryKind = iota
	Transactional
	CommitMarker
	AbortMarker
)

func (k EntryKind) marker() bool { return k == CommitMarker || k == AbortMarker }
