package fetch

import (
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// NoReplica is the Replica of a consumer's fetch.
const NoReplica int32 = -1

// A Request is a Fetch of any version. No partition is listed twice.
type Request struct {
	MaxWait            time.Duration
	MinBytes, MaxBytes int
	CommittedOnly      bool
	Format             Format
	ByID               bool
	ClientID           string
	// Replica is the follower that asks, or NoReplica. ReplicaRegistration is the epoch of
	// that follower's broker registration.
	Replica             int32
	ReplicaRegistration int64
	// AnyOrder says that the consumer expects no limit on the whole answer, and so does not
	// rotate its partitions to give each its share.
	AnyOrder bool

	SessionID, SessionEpoch int32
	Partitions              []Wanted
	Forgotten               []partition.Ref
}

// Wanted is what a Request asks of one partition.
type Wanted struct {
	partition.Ref
	Offset         int64
	MaxBytes       int32
	LogStartOffset int64 // a follower's own
	// CurrentEpoch is the reader's idea of the leader epoch, and LastEpoch is the epoch of
	// the last record that it has. Either may be AnyEpoch.
	CurrentEpoch, LastEpoch int32
}

// A Format is the newest form of records that a consumer can read.
type Format int8

// The formats, oldest first. The first two equal their magic.
const (
	MessagesV0 Format = iota
	MessagesV1
	BatchesWithoutZstd
	Batches
)

// A Result is the answer to a Request.
type Result struct {
	Err        error
	SessionID  int32
	Partitions []Fetched
}

// Fetched is the answer for one partition. With an error its offsets are -1.
type Fetched struct {
	partition.Ref
	Err                                             error
	HighWatermark, LastStableOffset, LogStartOffset int64
	Records
	Diverged *Divergence
	// Leadership is set with the errors that knowing it would cure.
	Leadership *meta.Leadership

	changes  uint64 // the wait list's count before the read
	revision int64  // of the partition's record
	idle     bool   // the cursor has nothing to do until the partition changes
}

// Failed returns the answer for a partition that could not be read.
func Failed(ref partition.Ref, err error) Fetched {
	return Fetched{Ref: ref, Err: err, HighWatermark: -1, LastStableOffset: -1, LogStartOffset: -1}
}

// Records are in Span as they are stored, or else in Converted.
type Records struct {
	Span      commitlog.Span
	Converted []byte
	// Aborted is not nil if only committed records were asked for.
	Aborted []commitlog.AbortedTxn
}

// Len returns the size of the records.
func (r *Records) Len() int { return r.Span.Len() + len(r.Converted) }

// A Divergence tells a reader where its records stop being the leader's.
type Divergence struct {
	Epoch     int32
	EndOffset int64
}
