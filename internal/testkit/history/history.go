// Package history judges what clients were told, and what the replicas hold at the
// end, against the cluster's promises. The simulation and the soak share it. It has
// no clock or I/O, and imports only the standard library.
package history

import (
	"fmt"
	"strings"
	"time"
)

// ScheduleTopicPrefix goes before a topic's name to name the topic of its scheduled records.
const ScheduleTopicPrefix = "__scheduled."

// A History is what the clients did and saw. All its times are from one clock.
type History struct {
	Writes       []*Write
	Transactions []*Transaction
	Reads        []Read
	Commits      []*Commit
	Lookups      []Lookup
	// Consumers are those that set out to read all of every topic that is not internal.
	Consumers []Consumer
	// Trimmed has the highest offset before which deletion was asked for, by
	// DeleteRecords or, as math.MaxInt64, by retention. DeleteRecords must spare
	// deliveries that nobody has read.
	Trimmed map[Partition]int64

	// Healed is when the last fault was over. All must have worked again since, and
	// every scheduled record must have been delivered.
	Healed time.Time
	// ClockAhead and ClockBehind are the most by which any node's wall clock differed.
	ClockAhead, ClockBehind time.Duration
	// Lossy says that more disks lost data than the promise covers. Even then no
	// record is invented, the replicas agree, and every partition takes writes again.
	Lossy bool
}

// A Partition names one partition of a topic.
type Partition struct {
	Topic string
	Index int32
}

func (p Partition) String() string { return fmt.Sprintf("%s-%d", p.Topic, p.Index) }

// target is the partition in which consumers get what is written to p.
func (p Partition) target() Partition {
	return Partition{strings.TrimPrefix(p.Topic, ScheduleTopicPrefix), p.Index}
}

func (p Partition) internal() bool { return strings.HasPrefix(p.Topic, "__") }

// A Call is a request's span. One that was not acknowledged may take effect at any
// later time, or never.
type Call struct {
	Start, End time.Time
	Acked      bool
}

// A Write is one record that an idempotent producer sent with acks=all.
type Write struct {
	Call
	// Value is that of no other Write.
	Value     string
	Partition Partition
	Offset    int64 // if Acked
	// Producer sent its writes in the order of History.Writes.
	Producer    string
	Transaction *Transaction // or nil

	// The rest is for a write to a schedule topic: it has DeliverAt, DeliverAfter or Cancel.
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

// A Transaction is one of a transactional producer. Its Call is its commit.
type Transaction struct {
	Call
	Name string
	// Committing says that a commit was asked for, which happens only once all its
	// writes are acknowledged. Otherwise it was aborted or abandoned.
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
	// Tag is the offset's metadata, and that of no other Commit.
	Tag         string
	Transaction *Transaction // or nil
}

// A Lookup is a group's stable offset, as a node gave it when it was asked at Start.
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
	// Compacted logs may each lack entries that the others have.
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
