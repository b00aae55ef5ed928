package replica

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
	"github.com/pawlmq/pawl/wheel"
)

// AnyEpoch stands for a client's idea of the leader epoch, and skips the check.
const AnyEpoch int32 = -1

// A Partition is one partition as this node sees it, with or without a replica.
// When the node gains or loses the replica, another Partition takes its place.
type Partition struct {
	Topic string
	Index int32

	manager       *Manager
	topicID       uuid.UUID
	scheduleTopic bool
	held          bool // this node is one of its replicas
	logName       string
	log           *commitlog.Log   // nil unless it is held and could be opened
	logConfig     commitlog.Config // as last given to log
	twin          atomic.Pointer[Partition]
	attachment    atomic.Pointer[Attachment]
	lagTimer      wheel.Timer
	flushTimer    flushTimer
	groupCommit   *groupcommit.Member
	// refillingAt is when a follower that began empty last had an answer while out of sync.
	refillingAt atomic.Pointer[time.Time]
	catchUps    catchUps

	// appending keeps a change of leadership from falling inside a change to the log.
	appending iolock.Mutex
	// Guarded by appending.
	guards     []*TxnGuard
	owedFirsts owedFirsts

	mu                   sync.Mutex
	placement            meta.Partition
	settings             *settings.Topic
	fetcher              *fetcher // that copies it here; the metadata's listener, its one writer, may always read it
	tracker              *tracker // nil unless this node leads
	highWatermark        commitlog.Position
	retired              bool
	unreadable           error           // it is retired, or its log could not be opened
	unwritable           error           // an fsync failed
	reviewing            bool            // lagTimer is pending
	ahead                bool            // in this epoch, the leader lacks committed records of this replica
	stamped              <-chan struct{} // if not nil, closed once its last cut is recorded
	stalled              bool            // its role changed while a write was stuck on the disk
	condition            condition
	consumers, followers audience
}

func (m *Manager) newPartition(topic *meta.Topic, index int32) *Partition {
	p := &Partition{
		manager: m, Topic: topic.Name, Index: index, topicID: topic.ID, scheduleTopic: topic.IsScheduleTopic(),
		held: m.holds(topic.Partitions[index]), logName: logName(topic, index), appending: iolock.New(),
	}
	p.consumers.key.partition, p.followers.key.partition, p.flushTimer.partition = p, p, p
	return p
}

func (m *Manager) holds(placement meta.Partition) bool {
	return slices.Contains(placement.Replicas, m.nodeID)
}

func (p *Partition) String() string { return fmt.Sprintf("%s-%d", p.Topic, p.Index) }

func (p *Partition) open(cfg commitlog.Config) {
	log, err := p.openLog(cfg)
	if err == nil {
		p.highWatermark, err = log.PositionAt(log.HighWatermark())
	}
	if err != nil {
		p.manager.Logger.Error("a partition is offline", "partition", p.String(), "cause", err)
		p.unreadable = errcode.Errorf(kerr.KafkaStorageError, "%v is offline: %w", p, err)
		return
	}
	p.log, p.logConfig = log, cfg
	p.groupCommit = p.manager.commits.Join(log, p.leaderSynced)
}

// broken reports, with mu held, that the disk has failed this replica.
func (p *Partition) broken() bool {
	return p.held && p.log == nil || p.unwritable != nil || p.condition.condemned
}

// A view is a partition's state at one moment.
type view struct {
	settings      *settings.Topic
	leaderEpoch   int32
	revision      int64 // of its record
	epochStart    int64
	highWatermark commitlog.Position
	replicated    bool // it has other replicas
	short         bool // too few of them are in sync
	unwritable    error
	// Each counts whatever a fetch of that kind might have to report.
	consumerChanges, followerChanges uint64
}

// lead returns the partition's state, or why this node cannot serve a client
// that takes the leader epoch to be clientEpoch.
func (p *Partition) lead(clientEpoch int32) (view, error) {
	p.mu.Lock()
	v := view{
		settings: p.settings, leaderEpoch: p.placement.LeaderEpoch, revision: p.placement.Revision,
		highWatermark: p.highWatermark, replicated: len(p.placement.Replicas) > 1, unwritable: p.unwritable,
		consumerChanges: p.consumers.changes, followerChanges: p.followers.changes,
	}
	t, err := p.tracker, p.unreadable
	if t != nil {
		v.epochStart, v.short = t.epochStart, t.short()
	}
	p.mu.Unlock()
	switch {
	case err != nil:
	case clientEpoch != AnyEpoch && clientEpoch < v.leaderEpoch:
		err = errcode.Errorf(kerr.FencedLeaderEpoch, "%v has moved on to leader epoch %d", p, v.leaderEpoch)
	case clientEpoch > v.leaderEpoch:
		err = errcode.Errorf(kerr.UnknownLeaderEpoch, "%v is only at leader epoch %d", p, v.leaderEpoch)
	case t == nil:
		err = p.notLeader()
	}
	return v, err
}

func (p *Partition) notLeader() error {
	return errcode.Errorf(kerr.NotLeaderForPartition, "node %d does not lead %v", p.manager.nodeID, p)
}

// reportStorageError logs err if it is the disk's, since few answers have room for
// a cause.
func (p *Partition) reportStorageError(message string, err error) {
	if errors.Is(err, kerr.KafkaStorageError) && p.manager.storageReports.allow() {
		p.manager.Logger.Error(message, "partition", p.String(), "cause", err)
	}
}

// Redirect returns who leads the partition, if that would cure err; or else nil.
func (p *Partition) Redirect(err error) *meta.Leadership {
	if p == nil || !errors.Is(err, kerr.NotLeaderForPartition) && !errors.Is(err, kerr.FencedLeaderEpoch) {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return new(p.placement.Leadership)
}

// visibleEnd returns how far a consumer may read.
func (p *Partition) visibleEnd(v view, committedOnly bool) commitlog.Position {
	if committedOnly {
		return p.log.Stable(v.highWatermark)
	}
	return v.highWatermark
}

// update takes in the partition's record and settings, and whether this node is
// present in the cluster. It reports whether anything changed, and whether a term
// may have begun or ended.
func (p *Partition) update(placement meta.Partition, cfg *settings.Topic, logCfg commitlog.Config, present bool) (changed, newTerm bool) {
	// Only this method and retire, which never overlap, write what is read here.
	mayLead := present && placement.Leader == p.manager.nodeID && p.log != nil
	newTerm = p.placement.Replicas == nil || placement.LeaderEpoch != p.placement.LeaderEpoch || mayLead != (p.tracker != nil)
	// A change to one partition's record brings all those of its topic here.
	if p.log != nil && logCfg != p.logConfig {
		p.logConfig = logCfg
		p.log.SetConfig(logCfg)
	}
	if !newTerm && placement.Revision == p.placement.Revision && *cfg == *p.settings {
		return false, false
	}
	leads := mayLead
	if newTerm {
		p.betweenAppends(func(exclusive bool) {
			leads = mayLead && exclusive
			p.beginTerm(placement, cfg, leads)
		})
	} else {
		p.mu.Lock()
		p.place(placement, cfg)
		p.mu.Unlock()
	}

	if leads {
		p.advance()
		if newTerm && p.log.Synced() != p.log.End() {
			p.manager.disk.Submit(p.requestSync)
		}
		p.watchLag()
	}
	if newTerm {
		p.announce()
	} else {
		p.announceInSync()
	}
	return true, newTerm
}

// beginTerm gives the partition a new role, or a new epoch.
func (p *Partition) beginTerm(placement meta.Partition, cfg *settings.Topic, leads bool) {
	if leads {
		p.log.BeginEpoch(placement.LeaderEpoch)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tracker, p.ahead = nil, false
	if leads {
		p.tracker = &tracker{self: p.manager.nodeID, epochStart: p.log.End().Offset, committed: p.highWatermark.Offset}
	}
	p.place(placement, cfg)
}

// place is called with mu held.
func (p *Partition) place(placement meta.Partition, cfg *settings.Topic) {
	p.placement, p.settings = placement, cfg
	if p.tracker != nil {
		p.tracker.place(placement, cfg.MinInSyncReplicas)
	}
}

// announceInSync follows a change that gives no fetch anything to report. To wake them
// would be quadratic, since each would look at all its partitions, and park again.
func (p *Partition) announceInSync() {
	p.mu.Lock()
	p.followers.hint() // so that their next fetches tell where they are
	p.mu.Unlock()
	p.manager.produces.Notify(p)
	p.manager.deletes.Notify(p)
}

// works reports whether this node holds a replica that the disk has not failed.
func (p *Partition) works() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.held && !p.broken() && !p.stalled
}

// noteFailedLogs follows work on all logs at once, which does not say whose fsync failed.
func (m *Manager) noteFailedLogs(err error) {
	for _, p := range m.partitions() {
		if p.Log() != nil {
			p.noteFailure(err)
		}
	}
}

// wantsKeeper reports whether this replica may have a change to make to its record.
func (p *Partition) wantsKeeper() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.held && (p.broken() || p.placement.Leader == meta.NoLeader || p.ahead ||
		p.tracker != nil && (len(p.placement.ISR) < len(p.placement.Replicas) || len(p.placement.ELR)+len(p.placement.Unverified) > 0))
}

// retire refuses all further requests with err.
func (p *Partition) retire(err error) {
	p.betweenAppends(func(bool) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.retired, p.unreadable, p.tracker = true, err, nil
	})
	p.lagTimer.Stop()
	p.announce()
}
