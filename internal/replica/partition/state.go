// Package partition holds the rules of one partition on one node: its role and leader epoch,
// the ISR, the high watermark, and the changes that the node wants made to the partition's
// record in the metadata.
//
// State is a state machine with no clock, lock or I/O. Package replica feeds it events under
// a lock, and carries out the Effects that they return. The transcripts in testdata show the
// rules at work. The package may import meta, settings, errcode and commitlog's plain types.
package partition

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// Effects is the set of things that the caller must do after an event.
type Effects uint16

// The first three effects are carried out under the same lock as the event, and the rest after it.
const (
	StoreHighWatermark Effects = 1 << iota // give the new high watermark to the log
	FlagConsumers                          // have fetch sessions report the change in their next answer
	FlagFollowers                          // likewise, for the followers' sessions
	ProposeRecord                          // have the ISR updater call Propose
	WakeHealer
	StartLagTimer // call CheckLag again in a while
	WakeProduces  // check the parked requests of this kind again
	WakeDeletes
	WakeConsumers
	WakeFollowers
	NotifyObservers // of the new high watermark

	WakeAll = WakeProduces | WakeDeletes | WakeConsumers | WakeFollowers
)

// Has reports whether e includes any of the given effects.
func (e Effects) Has(effects Effects) bool { return e&effects != 0 }

// A State is what a node knows of one partition, with or without a replica of it.
type State struct {
	view            View
	isr             *isrTracker // nil unless this node leads
	lagTimerPending bool
	extendedIn      int32 // the leader epoch of a LogsExtended that Propose has yet to use, or AnyEpoch
}

var noRecord meta.Partition

// New returns the State of a partition that has no role yet. held says that this node is
// one of its replicas, in which case the first event is Opened or OpenFailed.
func New(name string, self int32, held bool, cfg *settings.Topic) State {
	return State{view: View{Name: name, Self: self, Held: held, Record: &noRecord, Settings: cfg}, extendedIn: AnyEpoch}
}

// View returns a snapshot, which stays valid after further events.
func (s *State) View() View { return s.view }

// Opened says that the replica's log is open, and has this high watermark.
func (s *State) Opened(highWatermark commitlog.Position) Effects {
	s.view.HasLog, s.view.HighWatermark = true, highWatermark
	return 0
}

// OpenFailed takes the replica offline, since its log cannot be served.
func (s *State) OpenFailed(cause error, failure OpenFailure) Effects {
	s.view.Offline = errcode.Errorf(kerr.KafkaStorageError, "%s is offline: %w", s.view.Name, cause)
	s.view.OpenFailure = failure
	return WakeHealer
}

// Update takes in a record and settings that keep the role and the leader epoch. It wakes no
// fetch, since none has anything to report, and each would check all its partitions only to
// park again. The followers are flagged so that their next fetches report their positions.
func (s *State) Update(record *meta.Partition, cfg *settings.Topic) Effects {
	invariant.Check(record.LeaderEpoch == s.view.Record.LeaderEpoch, "a new leader epoch begins a new role")
	s.setRecord(record, cfg)
	return FlagFollowers | WakeProduces | WakeDeletes
}

// BecomeLeader begins to lead under the record's epoch, from the log's end.
func (s *State) BecomeLeader(record *meta.Partition, cfg *settings.Topic, logEnd int64) Effects {
	invariant.Check(s.view.HasLog && record.Leader == s.view.Self, "only the elected replica leads")
	return s.beginRole(&isrTracker{self: s.view.Self, epochStart: logEnd, committed: s.view.HighWatermark.Offset}, record, cfg)
}

// BecomeFollower begins an epoch in which this node does not lead.
func (s *State) BecomeFollower(record *meta.Partition, cfg *settings.Topic) Effects {
	return s.beginRole(nil, record, cfg)
}

func (s *State) beginRole(isr *isrTracker, record *meta.Partition, cfg *settings.Topic) Effects {
	invariant.Check(!s.view.Retired, "a retired partition takes no role")
	s.isr, s.view.Leads, s.view.AheadOfLeader = isr, isr != nil, false
	s.setRecord(record, cfg)
	return WakeAll
}

func (s *State) setRecord(record *meta.Partition, cfg *settings.Topic) {
	// The copy keeps the rest of the topic's records from being held in memory.
	s.view.Record, s.view.Settings = new(*record), cfg
	s.view.EpochStart, s.view.UnderMinISR = 0, false
	if s.isr != nil {
		s.isr.setRecord(s.view.Record, cfg.MinInSyncReplicas)
		s.view.EpochStart, s.view.UnderMinISR = s.isr.epochStart, s.isr.underMinISR()
	}
}

// Retire refuses all further requests with err. The partition is gone, or has been replaced.
func (s *State) Retire(err error) Effects {
	s.isr, s.view.Leads, s.view.Retired, s.view.Offline = nil, false, true, err
	return WakeAll
}

// LogFailed takes the replica offline for writes. It has no effects if that is no news.
func (s *State) LogFailed(cause error) Effects {
	if s.view.Unwritable != nil || s.view.Offline != nil {
		return 0
	}
	s.view.Unwritable = errcode.Errorf(kerr.KafkaStorageError,
		"%s takes no writes until its log is recovered, which after a failed fsync takes a restart: %w", s.view.Name, cause)
	return ProposeRecord | WakeHealer | WakeAll
}

// SetStalled says whether a write of an earlier role is still stuck on the disk.
func (s *State) SetStalled(stalled bool) (changed bool) {
	changed = s.view.Stalled != stalled
	s.view.Stalled = stalled
	return changed
}

// Condemn has a replica that cannot be healed leave the ISR, so that it can be refilled.
func (s *State) Condemn() Effects {
	s.view.Condemned = true
	return ProposeRecord
}

// StopDelayingElection lets an election go ahead although the replica is still damaged.
func (s *State) StopDelayingElection() Effects {
	s.view.DelaysElection = false
	return ProposeRecord
}

// CopyHighWatermark gives a follower its leader's high watermark.
func (s *State) CopyHighWatermark(to commitlog.Position) Effects {
	return s.Truncated(to) | NotifyObservers
}

// Truncated gives a follower the high watermark that fits its shortened log.
func (s *State) Truncated(highWatermark commitlog.Position) Effects {
	invariant.Check(!s.view.Leads, "only the ISR moves a leader's high watermark")
	s.view.HighWatermark = highWatermark
	return StoreHighWatermark
}

// MatchesLeader says that a follower's log no longer has records that its leader lacks.
func (s *State) MatchesLeader() { s.view.AheadOfLeader = false }

// ErrAheadOfLeader refuses a truncation that would lose committed records.
var ErrAheadOfLeader = errors.New("the leader lacks committed records that this replica holds")

// A Truncation is a follower's plan to drop its records from Offset on.
type Truncation struct {
	Offset, LogStart int64
	// CommittedEpoch is the leader epoch of the last record below the high watermark.
	CommittedEpoch int32
	// LossesAreRecorded is false while some nodes are too old to record their unclean elections.
	LossesAreRecorded bool
}

// CheckTruncation refuses to drop committed records, unless an election has accepted their
// loss. Only the first refusal of an epoch has effects.
func (s *State) CheckTruncation(t Truncation) (Effects, error) {
	v := &s.view
	dropsCommitted := v.HighWatermark.Offset > max(t.Offset, t.LogStart)
	switch {
	case !dropsCommitted, t.CommittedEpoch < v.Record.LossEpoch, !t.LossesAreRecorded:
		return 0, nil
	case v.ExpectsGaps(v.Self):
		// Compaction can remove an epoch's first batches, and the leader then reports too
		// early an end for the epoch before. The records are fetched again, not lost.
		return 0, nil
	case v.AheadOfLeader:
		return 0, ErrAheadOfLeader
	}
	v.AheadOfLeader = true
	return ProposeRecord, ErrAheadOfLeader
}
