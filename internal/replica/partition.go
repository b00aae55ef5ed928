package replica

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/replica/follower"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A PartitionRef names a partition as a request does.
type PartitionRef = partition.Ref

// AnyEpoch stands in for a client's idea of the leader epoch, and skips the check.
const AnyEpoch = partition.AnyEpoch

// ErrUnknownTopicID answers a request for an id that no topic has.
var ErrUnknownTopicID = partition.ErrUnknownTopicID

// A Partition is one partition as this node sees it, with or without a replica. When the node
// gains or loses the replica, or opens its log again, another Partition takes its place.
//
// It is a shell around partition.State: view reads the state, and apply gives it an event.
type Partition struct {
	Topic   string
	Index   int32
	topicID uuid.UUID
	manager *Manager
	policy  policy

	// Of these, only logConfig changes once the Partition can be looked up.
	logName    string
	log        *commitlog.Log   // nil unless this node holds a replica, and can serve it
	damagedLog *commitlog.Log   // in place of log, if it can only be healed
	logConfig  commitlog.Config // as last given to log; guarded by Manager.hosting

	mu    sync.Mutex
	state partition.State

	appends   appendLock
	syncer    syncer
	lagTimer  lagTimer
	fetches   *fetch.Partition
	copy      follower.Replica
	source    atomic.Pointer[leaderSource] // that it is copied from, or nil
	observers observerList
	pair      atomic.Pointer[SchedulePair]
}

func (m *Manager) newPartition(topic *Topic, index int32) *Partition {
	record := &topic.described.Partitions[index]
	p := &Partition{Topic: topic.Name, Index: index, topicID: topic.ID, manager: m, policy: policyOf(topic.described, record)}
	p.logName, p.appends.Mutex = logName(topic.described, index), iolock.New()
	p.state = partition.New(p.String(), m.nodeID, slices.Contains(record.Replicas, m.nodeID), topic.settings)
	p.copy.Ref = PartitionRef{Topic: topic.Name, TopicID: topic.ID, Index: index}
	p.fetches = m.Fetches.NewPartition(p.copy.Ref, fetchHost{p})
	p.syncer.p, p.lagTimer.p = p, p
	if p.policy.placeholder != nil {
		p.AddObserver(p.policy.placeholder)
	}
	return p
}

func (p *Partition) String() string { return fmt.Sprintf("%s-%d", p.Topic, p.Index) }

// view returns the partition's state as it is now.
func (p *Partition) view() partition.View {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state.View()
}

// An event calls the state's methods. It may look at the log, but must not wait for the disk.
type event func(*partition.State) partition.Effects

// apply runs an event and carries out its effects. Only Manager.hosting may be held.
func (p *Partition) apply(e event) { p.carryOut(p.change(e)) }

// change runs an event under the lock. The caller passes what it returns to carryOut.
func (p *Partition) change(e event) partition.Effects {
	p.mu.Lock()
	defer p.mu.Unlock()
	effects := e(&p.state)
	if effects.Has(partition.StoreHighWatermark) {
		v := p.state.View()
		p.log.SetHighWatermark(v.HighWatermark.Offset)
		if v.Replicated() {
			p.manager.upkeep.checkpoint.arm()
		}
	}
	if effects.Has(partition.FlagConsumers | partition.FlagFollowers) {
		p.fetches.Flag(effects)
	}
	return effects
}

// carryOut may complete parked requests, which then run on the caller's goroutine.
func (p *Partition) carryOut(effects partition.Effects) {
	m := p.manager
	if effects.Has(partition.ProposeRecord) {
		m.isrUpdater.add(p)
	}
	if effects.Has(partition.WakeHealer) {
		m.upkeep.wakeHealer()
	}
	if effects.Has(partition.StartLagTimer) {
		p.lagTimer.start()
	}
	if effects.Has(partition.WakeProduces) {
		m.produces.Notify(p)
	}
	if effects.Has(partition.WakeDeletes) {
		m.deletes.Notify(p)
	}
	p.fetches.Wake(effects)
	if effects.Has(partition.NotifyObservers) {
		for _, o := range p.observers.all() {
			o.HighWatermarkMoved()
		}
	}
}

// lead returns the partition's state, and why this node cannot serve a client that takes the
// leader epoch to be clientEpoch, if so.
func (p *Partition) lead(clientEpoch int32) (partition.View, error) {
	v := p.view()
	return v, v.CheckLeader(clientEpoch)
}

// noteFailure takes the replica offline for writes if err came of a failed fsync.
func (p *Partition) noteFailure(err error) {
	if err == nil || !p.log.Failed() {
		return
	}
	effects := p.change(func(s *partition.State) partition.Effects { return s.LogFailed(err) })
	if effects != 0 {
		p.manager.Logger.Error("a partition is offline for writes", "partition", p.String(), "cause", err)
	}
	p.carryOut(effects)
}

// reportStorageError logs err if it is the disk's, since few answers have room for a cause.
func (p *Partition) reportStorageError(message string, err error) {
	if errors.Is(err, kerr.KafkaStorageError) && p.manager.storageReports.allow() {
		p.manager.Logger.Error(message, "partition", p.String(), "cause", err)
	}
}

// Log returns this node's replica, or nil if it has none in working order.
func (p *Partition) Log() *commitlog.Log {
	if p.view().Retired {
		return nil
	}
	return p.log
}

// HighWatermark returns the end of what this replica knows to be committed.
func (p *Partition) HighWatermark() commitlog.Position { return p.view().HighWatermark }

// Settings returns the topic's settings.
func (p *Partition) Settings() *settings.Topic { return p.view().Settings }
