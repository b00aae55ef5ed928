// Package follower copies batches into this node's logs. A Fetcher keeps one connection and one
// fetch session to a Source, which is any broker that answers Kafka's Fetch. It decides when a
// log must be truncated or started afresh, and makes each change through the log's Writer.
// It may import partition, fetch, groupcommit and the packages below those.
package follower

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A Source is a broker to copy from.
type Source interface {
	// Dial opens a connection that calls onRead whenever bytes arrive.
	Dial(ctx context.Context, onRead func()) (Conn, error)
	// Do sends one request on a connection of its own.
	Do(context.Context, kmsg.Request) (kmsg.Response, error)
	// FetchAs returns who the fetches say that they are from.
	FetchAs() kmsg.FetchRequestReplicaState
	// ChecksRemovals reports whether the broker refuses a follower of a compacted topic that
	// may have missed a tombstone.
	ChecksRemovals() bool
	// SetSilent says whether the broker has stopped answering. It must not block.
	SetSilent(bool)
	// Gone reports that the broker has left, so that its silence no longer matters.
	Gone() bool
	// Warn logs a fault that is being retried.
	Warn(message string, args ...any)
}

// A Conn is a connection to a Source.
type Conn interface {
	Send(kmsg.Request) error
	Receive(kmsg.Request) (kmsg.Response, error)
	// Nudge has the broker answer a parked fetch at once.
	Nudge()
	Close()
}

// A Writer changes a log on behalf of one Fetcher, in one leader epoch. Once either has been
// replaced, its changes fail with partition.ErrRoleChanged.
type Writer interface {
	View() partition.View
	Append(batches []byte) error
	// Fsyncs reports whether a sync of the log waits for the disk.
	Fsyncs() bool
	// Synced is given the result of each sync of the log, and returns it.
	Synced(error) error
	// CopyOffsets takes the leader's high watermark and log start offset, as far as the log reaches.
	CopyOffsets(highWatermark, logStart int64) error
	// Truncate drops the records from offset on, unless that would lose committed ones.
	Truncate(offset int64) error
	Reset(Reset) error
}

// A Reset empties a log, so that it can be copied from the leader's log start offset.
type Reset struct {
	Reason    string
	Start     int64
	Producers []byte // the leader's as of Start, or nil
	// KeepsCommitted refuses the reset if it would lose committed records from Start on.
	KeepsCommitted bool
}

// A Replica is a log to copy into, and what is remembered of it from one leader to the next.
type Replica struct {
	partition.Ref // with both the topic's name and its id
	Log           *commitlog.Log

	heldUntil   atomic.Pointer[<-chan struct{}]
	refillingAt atomic.Pointer[time.Time] // the last answer to a replica that began empty and is out of sync
	doubtedAt   atomic.Pointer[int64]     // the log's end when doubtOnce last refused batches
}

// HoldUntil keeps the replica from fetching until done is closed.
func (r *Replica) HoldUntil(done <-chan struct{}) { r.heldUntil.Store(&done) }

func (r *Replica) held() bool {
	done := r.heldUntil.Load()
	if done == nil {
		return false
	}
	select {
	case <-*done:
		return false
	default:
		return true
	}
}

// An Assignment tells a Fetcher to copy into a replica during one leader epoch.
type Assignment struct {
	*Replica
	Writer
	Epoch int32
}

// id is how a fetch session names the partition.
func (r *Replica) id() partition.Ref { return partition.Ref{TopicID: r.TopicID, Index: r.Index} }
