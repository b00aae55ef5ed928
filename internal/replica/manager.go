// Package replica hosts a node's partitions, as Kafka's ReplicaManager does. It opens their logs,
// gives them the roles that the metadata says, appends to them, and parks each Produce and
// DeleteRecords until it is durable. It may import its subpackages, cluster's meta, peer and
// clock, storage, settings, parked, and the packages below those.
//
// The subpackages each have one job, and none imports this package:
//   - partition has the rules: roles, leader epochs, the ISR and the high watermark.
//   - fetch answers Fetch requests, through fetchHost.
//   - follower copies from a leader, through leaderSource and copyWriter.
//   - heal repairs damaged logs, through healable.
//   - diskhealth finds a disk that is hung, failing or full.
//
// Locks are taken in this order: Manager.hosting, fetch's session locks, topicIndex.mu,
// Partition.appends, Partition.mu (a target's before its schedule topic's), fetch's Partition.mu.
// Of these only the first is held while a purgatory is called.
package replica

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/replica/diskhealth"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// Config holds a Manager's parts.
type Config struct {
	Cluster  *meta.Cluster
	Settings *settings.Set
	Logs     *commitlog.Store
	Wheel    *wheel.Wheel
	Logger   *slog.Logger
	Peers    *peer.Pool
	Clock    *clock.Clock
	// Incarnation is that of this node's own broker registration.
	Incarnation uuid.UUID
	Stamper     Stamper
	Health      HealthReporter
	// ObserveSync, if not nil, learns how long each fsync of a log took.
	ObserveSync func(time.Duration)
	// Space returns the size of the volume that holds the logs, and what is left.
	Space func() (totalBytes, usableBytes int64, err error)
}

// A Stamper raises a counter that is kept both among the logs and in the metadata. A node that
// starts on a copy of its logs from before then counts as having lost its disk.
type Stamper interface {
	// Renew raises it at once, and closes the channel when the metadata has the new value.
	Renew() <-chan struct{}
	// RenewLater raises it in a while.
	RenewLater()
	// MetadataIsOlder reports that the node has started on an older copy of the metadata,
	// and has yet to join.
	MetadataIsOlder() bool
}

// A HealthReporter tells the cluster of this node's troubles, so that leadership moves to
// replicas that can serve. Its methods do not block.
type HealthReporter interface {
	SetUnfit(cause string, unfit bool)
	// SetUnreachable takes the registration epochs of the leaders that do not answer, by node.
	SetUnreachable(leaders map[int32]int64)
}

// A Manager keeps this node's partitions in step with the cluster's metadata.
type Manager struct {
	Config
	topicIndex
	// Fetches answers the Fetch requests for these partitions.
	Fetches *fetch.Server

	nodeID     int32
	ctx        context.Context // ends at Close
	cancel     context.CancelFunc
	background sync.WaitGroup // the fetchers, and whatever waits for a hung disk

	produces, deletes *purgatory.Purgatory[*Partition]
	disk              *diskhealth.Monitor
	diskWorkers       *worker.Pool
	commits           *groupcommit.Committer
	isrUpdater        *isrUpdater
	upkeep            *upkeep

	storageReports, warnings oncePerSecond

	reassigning atomic.Bool // reassignRoles is waiting to start
	// hosting is held while partitions are opened, given roles or retired. It guards the rest.
	hosting      iolock.Mutex
	leaders      leaderSources
	coordinators map[string]LeadershipFunc // by topic
	pairWatcher  func(*SchedulePair)
}

// Start opens the logs of this node's partitions and follows the metadata.
func Start(cfg Config) *Manager {
	m := &Manager{
		Config:       cfg,
		topicIndex:   topicIndex{byName: map[string]*Topic{}, byID: map[uuid.UUID]*Topic{}},
		nodeID:       cfg.Settings.Broker().NodeID,
		produces:     purgatory.New[*Partition](cfg.Wheel),
		deletes:      purgatory.New[*Partition](cfg.Wheel),
		diskWorkers:  worker.NewPool(groupcommit.MaxParallelSyncs),
		hosting:      iolock.New(),
		leaders:      leaderSources{byLink: map[leaderLink]*leaderSource{}, silent: map[*leaderSource]struct{}{}},
		coordinators: map[string]LeadershipFunc{},
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.disk = diskhealth.New(diskhealth.Config{
		Context: m.ctx, Settings: cfg.Settings, Wheel: cfg.Wheel, Logger: cfg.Logger,
		Workers: m.diskWorkers, SetUnfit: cfg.Health.SetUnfit, Space: cfg.Space,
	})
	m.commits = groupcommit.New(groupcommit.Config{
		Workers: m.diskWorkers, Watch: func() groupcommit.Operation { return m.disk.Begin() },
		Observe: cfg.ObserveSync, OnlyObserveShared: !cfg.Settings.Broker().Fsync,
	})
	m.Fetches = fetch.NewServer(fetch.Config{
		Cluster: cfg.Cluster, Settings: cfg.Settings, Wheel: cfg.Wheel, Disk: m.disk, Find: m.findForFetch,
	})
	m.isrUpdater, m.upkeep = newISRUpdater(m), newUpkeep(m)
	cfg.Cluster.Listen(m.metadataChanged)
	m.removeOrphans()
	if len(m.Logs.Refilling()) > 0 {
		m.upkeep.wakeHealer()
	}
	m.upkeep.checkpoint.arm() // or the next crash would have the same tails scanned again
	return m
}

// Close fails what is still parked and waits for work on the disk to end. No request may start
// after it. The logs stay open.
func (m *Manager) Close() {
	m.hosting.Lock()
	m.cancel()
	m.hosting.Unlock()
	m.background.Wait()
	m.isrUpdater.close()
	m.upkeep.chores.close()
	m.diskWorkers.Close()
	m.disk.Close()
	m.produces.Close()
	m.deletes.Close()
	m.Fetches.Close()
}

// together overlaps jobs that wait on the disk, which commits concurrent fsyncs in groups.
func together[T any](items []T, job func(T)) { worker.Each(items, groupcommit.MaxParallelSyncs, job) }

// warn logs a fault that is being retried.
func (m *Manager) warn(message string, args ...any) {
	if m.warnings.allow() {
		m.Logger.Warn(message, args...)
	}
}

// oncePerSecond keeps retries, which come without pause, from flooding the log.
type oncePerSecond struct{ last atomic.Int64 }

func (o *oncePerSecond) allow() bool {
	now := time.Now().Unix()
	return o.last.Swap(now) != now
}
