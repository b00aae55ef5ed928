package group

import (
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
)

// A State is Kafka's name for a group's state.
type State string

// The states. A group that does not exist is Dead.
const (
	Empty      State = "Empty"
	Preparing  State = "PreparingRebalance"  // members are joining
	Completing State = "CompletingRebalance" // the leader is assigning
	Stable     State = "Stable"
	Dead       State = "Dead"
)

// A Caller is who a request claims to come from. A caller from outside the group has
// generation -1 and no ids.
type Caller struct {
	Group      string
	MemberID   string
	InstanceID *string // nil unless the member is static
	Generation int32
}

// A Protocol is one way of assigning that a member supports.
type Protocol struct {
	Name     string
	Metadata []byte
}

// A Join asks for a place in the next generation. The group keeps its slices.
type Join struct {
	Caller
	ClientID, ClientHost             string
	SessionTimeout, RebalanceTimeout time.Duration
	ProtocolType                     string
	Protocols                        []Protocol // best first
	// RequireMemberID says that a new member is first given its id, and then joins again (KIP-394).
	RequireMemberID bool
	// MaySkipAssignment says that a leader can be told to keep the assignment.
	MaySkipAssignment bool
}

// Joined answers a Join. With an error, only MemberID is set.
type Joined struct {
	Err                    error
	MemberID, Leader       string
	Generation             int32
	ProtocolType, Protocol string
	SkipAssignment         bool
	Members                []Member // for the leader only
}

// A Sync asks for the caller's assignment, and the leader's gives everyone's.
type Sync struct {
	Caller
	ProtocolType, Protocol *string           // checked unless nil
	Assignments            map[string][]byte // by member id
}

// Synced answers a Sync.
type Synced struct {
	Err                    error
	ProtocolType, Protocol string
	Assignment             []byte
}

// A Leaver names a member to remove, by either id or both.
type Leaver struct {
	MemberID   string
	InstanceID *string
	Err        error // set by Leave
}

// A Member describes one member. Its slices must not be modified.
type Member struct {
	ID                   string
	InstanceID           *string
	ClientID, ClientHost string
	Metadata, Assignment []byte
}

// A Description is a group as tools see it.
type Description struct {
	ID, Type               string
	State                  State
	ProtocolType, Protocol string
	Members                []Member
}

// An Offset is one partition's part in a commit, a fetch or a deletion. Err is its
// result, and an Offset that already has an Err is skipped.
type Offset struct {
	Topic       string
	TopicID     uuid.UUID // in a commit, Nil means whichever topic has the name
	Partition   int32
	Offset      int64
	LeaderEpoch int32
	Metadata    string
	Timestamp   int64 // of a commit; the current time is used unless it is positive
	Err         error
}

// A Commit stores offsets.
type Commit struct {
	Caller
	Offsets []Offset
	// RetentionMs, if not nil, replaces the broker's retention for these offsets.
	RetentionMs *int64
	// ReportMissing says that a member of a group that does not exist gets
	// GROUP_ID_NOT_FOUND. Older clients know only ILLEGAL_GENERATION.
	ReportMissing bool
	// Txn, if not nil, keeps the offsets pending until its marker.
	Txn *Txn
}

// A Txn is the transaction that a Commit is part of.
type Txn struct {
	ProducerID    int64
	ProducerEpoch int16
	// Guard is for the partition that PartitionFor returns. It may be released once
	// Commit has returned.
	Guard *replica.TxnGuard
}

// A Fetch asks for committed offsets.
type Fetch struct {
	Group string
	// Offsets names the partitions, and is filled in. If All is set, it is replaced.
	Offsets []Offset
	All     bool
	// RequireStable refuses an offset that an open transaction may yet change.
	RequireStable bool
}

var (
	errNoGroup       = errcode.Errorf(kerr.GroupIDNotFound, "there is no such group")
	errHasMembers    = errcode.Errorf(kerr.NonEmptyGroup, "the group still has members")
	errUnknownMember = errcode.Errorf(kerr.UnknownMemberID, "the group has no such member")
	errFenced        = errcode.Errorf(kerr.FencedInstanceID, "another member has taken this instance id")
	errGeneration    = errcode.Errorf(kerr.IllegalGeneration, "the group is not in this generation")
	errRebalancing   = errcode.Errorf(kerr.RebalanceInProgress, "the group is rebalancing")
	errProtocols     = errcode.Errorf(kerr.InconsistentGroupProtocol, "the member has no protocol in common with the group")
	errJoinAgain     = errcode.Errorf(kerr.MemberIDRequired, "join again with this member id")
	errNoPartition   = errcode.Errorf(kerr.UnknownTopicOrPartition, "there is no such topic or partition")
	errSubscribed    = errcode.Errorf(kerr.GroupSubscribedToTopic, "the group still reads this topic")
	errUnstable      = errcode.Errorf(kerr.UnstableOffsetCommit, "an open transaction has committed this offset")
)
