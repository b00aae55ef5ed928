package partition

import (
	"cmp"
	"errors"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A Ref names a partition as a request does: by its topic's name, or by its topic's id with
// the name left empty.
type Ref struct {
	Topic   string
	TopicID uuid.UUID
	Index   int32
}

// AnyEpoch stands in for a client's idea of the leader epoch, and skips the check.
const AnyEpoch int32 = -1

var (
	// ErrUnknown answers a request for a partition that does not exist.
	ErrUnknown = errcode.Errorf(kerr.UnknownTopicOrPartition, "there is no such topic or partition")
	// ErrUnknownTopicID answers a request for an id that no topic has.
	ErrUnknownTopicID = errcode.Errorf(kerr.UnknownTopicID, "no topic has this id")
	// ErrRoleChanged refuses a follower's write that belongs to an earlier leader or epoch.
	ErrRoleChanged = errors.New("the partition's leadership has changed")
)

// A View is a partition's state at one moment. What it points to never changes.
type View struct {
	Name          string
	Self          int32 // this node
	Held          bool  // this node is one of the replicas
	HasLog        bool  // and has opened its log
	Record        *meta.Partition
	Settings      *settings.Topic
	HighWatermark commitlog.Position

	Leads         bool
	UnderMinISR   bool  // on the leader: the high watermark stands still
	EpochStart    int64 // on the leader: the log's end when the epoch began
	AheadOfLeader bool  // on a follower: the leader lacks committed records of this replica

	Offline    error // the partition is retired, or its log could not be opened
	Unwritable error // an fsync failed
	Retired    bool
	Stalled    bool // it neither leads nor follows until a write that is stuck on the disk ends
	Condemned  bool // it is to be refilled, though its log is open
	OpenFailure
}

// An OpenFailure says why a replica's log cannot be served.
type OpenFailure struct {
	TooDamaged bool
	MayPass    bool // opening it again may work
	// DelaysElection says that a comparison of logs should wait for this one to be healed.
	// The other replicas may have dropped damaged tails, which they took for torn writes.
	DelaysElection bool
}

// A Transition is what a new record means for a node's role.
type Transition int8

// The transitions, and the events that they call for.
const (
	Unchanged  Transition = iota
	SameRole              // Update
	ToLeader              // BecomeLeader
	ToFollower            // BecomeFollower
)

// TransitionTo compares the view with the metadata. registered says that this run of the
// node has a broker registration, without which it must not lead.
func (v View) TransitionTo(record *meta.Partition, cfg *settings.Topic, registered bool) Transition {
	leads := registered && record.Leader == v.Self && v.HasLog
	sameRole := v.Record != &noRecord && record.LeaderEpoch == v.Record.LeaderEpoch && leads == v.Leads
	switch {
	case sameRole && record.Revision == v.Record.Revision && *cfg == *v.Settings:
		return Unchanged
	case sameRole:
		return SameRole
	case leads:
		return ToLeader
	}
	return ToFollower
}

// CheckLeader returns why this node cannot serve a client that takes the leader epoch to
// be clientEpoch, or nil if it can.
func (v View) CheckLeader(clientEpoch int32) error {
	switch epoch := v.Record.LeaderEpoch; {
	case v.Offline != nil:
		return v.Offline
	case clientEpoch != AnyEpoch && clientEpoch < epoch:
		return errcode.Errorf(kerr.FencedLeaderEpoch, "%s has moved on to leader epoch %d", v.Name, epoch)
	case clientEpoch > epoch:
		return errcode.Errorf(kerr.UnknownLeaderEpoch, "%s is only at leader epoch %d", v.Name, epoch)
	case !v.Leads:
		return v.NotLeader()
	}
	return nil
}

// NotLeader returns the error that sends a client to another node.
func (v View) NotLeader() error {
	return errcode.Errorf(kerr.NotLeaderForPartition, "node %d does not lead %s", v.Self, v.Name)
}

// CheckAppend is CheckLeader for a write.
func (v View) CheckAppend(clientEpoch int32, acksAll bool) error {
	err := cmp.Or(v.CheckLeader(clientEpoch), v.Unwritable)
	if err == nil && acksAll && v.UnderMinISR {
		return errcode.Errorf(kerr.NotEnoughReplicas, "%s has fewer replicas in sync than min.insync.replicas", v.Name)
	}
	return err
}

// CheckFollower returns why the log must not take what was fetched in the given leader epoch.
func (v View) CheckFollower(epoch int32) error {
	if v.Record.LeaderEpoch != epoch || v.Leads || v.Retired {
		return ErrRoleChanged
	}
	return cmp.Or(v.Offline, v.Unwritable)
}

// Redirect returns who leads the partition if knowing that would cure err, or else nil.
func (v View) Redirect(err error) *meta.Leadership {
	if errors.Is(err, kerr.NotLeaderForPartition) || errors.Is(err, kerr.FencedLeaderEpoch) {
		return &v.Record.Leadership
	}
	return nil
}

// Replicated reports whether the partition has more than one replica.
func (v View) Replicated() bool { return len(v.Record.Replicas) > 1 }

// Complete reports whether a node's replica is known to hold all that is committed: it is in
// the ISR or the ELR, and has been verified since its last crash.
func (v View) Complete(node int32) bool {
	return electable(v.Record, node) && !slices.Contains(v.Record.Unverified, node)
}

func electable(record *meta.Partition, node int32) bool {
	return slices.Contains(record.ISR, node) || slices.Contains(record.ELR, node)
}

// ExpectsGaps reports whether a node is catching up with a compacted log, in which it cannot
// tell a gap from a wrong offset.
func (v View) ExpectsGaps(node int32) bool { return v.Settings.Compact && !v.Complete(node) }

// Broken reports that the disk has failed this node's replica.
func (v View) Broken() bool { return v.Held && !v.HasLog || v.Unwritable != nil || v.Condemned }

// CanFollow reports whether the replica may fetch. A broken one must not, or its leader
// would take it back into the ISR.
func (v View) CanFollow() bool { return v.Held && !v.Broken() && !v.Stalled }
