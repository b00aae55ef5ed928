// Package replica owns the partitions that a node hosts: their leadership, in-sync
// sets and high watermarks, their copying from other leaders, their upkeep, and
// the three delayed operations on them (produce, fetch and delete-records). It may
// import clock, meta, peer, settings, commitlog, batch, errcode, waiting, turn, purgatory
// and wheel.
//
// Locks are taken in this order: Manager.following, sessions.mu, session.mu,
// Manager.mu, Partition.appending, Partition.mu (a target's before its schedule topic's),
// session.inboxMu. Of these only the first is held while a purgatory is called.
package replica

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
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
	// Run is that of this node's own Registration.
	Run     uuid.UUID
	Stamper Stamper
	Health  HealthReporter
	// ObserveSync, if not nil, learns how long each fsync of a log took.
	ObserveSync func(time.Duration)
	// Space returns the size of the volume that holds the logs, and what is left.
	Space func() (totalBytes, usableBytes int64, err error)
}

// A Manager keeps this node's partitions in step with the cluster's metadata.
type Manager struct {
	Config
	nodeID int32
	ctx    context.Context // ends at Close
	cancel context.CancelFunc

	produces *purgatory.Purgatory[*Partition]
	deletes  *purgatory.Purgatory[*Partition]
	fetches  *purgatory.Purgatory[*fetchKey]
	sessions sessions
	disk     *worker.Pool
	commits  *groupcommit.Committer
	upkeep   *upkeep
	healer   *healer
	leveller *leveller
	scrubber *scrubber
	keeper   keeper

	hangs    hangWatch
	failures failureWatch
	reserve  reserve
	silences silences

	storageReports, complaints oncePerSecond

	following     iolock.Mutex // held while a change to the metadata is taken in
	fetchers      map[link]*fetcher
	followPending atomic.Bool               // followAgain waits for its turn
	background    sync.WaitGroup            // the fetchers, and whatever waits for a hung disk
	coordinators  map[string]LeadershipFunc // by topic
	pairWatcher   func(*Partition)

	mu     sync.RWMutex
	byName map[string]*Topic
	byID   map[uuid.UUID]*Topic
}

// A Topic is the partitions of one topic, as they were when it was looked up.
type Topic struct {
	Name       string
	ID         uuid.UUID
	partitions []*Partition
}

// Start opens the logs of this node's partitions and follows the metadata.
func Start(cfg Config) *Manager {
	m := &Manager{
		Config:       cfg,
		nodeID:       cfg.Settings.Broker().NodeID,
		produces:     purgatory.New[*Partition](cfg.Wheel),
		deletes:      purgatory.New[*Partition](cfg.Wheel),
		fetches:      purgatory.New[*fetchKey](cfg.Wheel),
		sessions:     sessions{byID: map[int32]*session{}},
		following:    iolock.New(),
		fetchers:     map[link]*fetcher{},
		byName:       map[string]*Topic{},
		byID:         map[uuid.UUID]*Topic{},
		coordinators: map[string]LeadershipFunc{},
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.startDisk()
	m.upkeep, m.keeper = newUpkeep(m), keeper{m: m, pending: map[*Partition]struct{}{}}
	m.hangs, m.failures, m.reserve = hangWatch{m: m, hung: make(chan struct{})}, failureWatch{m: m}, reserve{m: m}
	m.silences.watches = map[*silenceWatch]struct{}{}
	m.healer, m.scrubber, m.leveller = newHealer(m), newScrubber(m), newLeveller(m)
	cfg.Cluster.Listen(m.follow)
	m.removeOrphans()
	m.upkeep.checkpoint.arm() // or the next crash would have the same tails scanned again
	return m
}

// Close fails what is still parked and waits for work on the disk to end. No
// request may start after it. The logs stay open.
func (m *Manager) Close() {
	m.following.Lock()
	m.cancel()
	m.following.Unlock()
	m.background.Wait()
	m.keeper.stop()
	m.upkeep.stop()
	m.disk.Close()
	for _, timer := range []*wheel.Timer{&m.hangs.timer, &m.failures.timer, &m.reserve.timer} {
		timer.Stop()
	}
	m.produces.Close()
	m.deletes.Close()
	m.fetches.Close()
}

// Topic returns the named topic, or nil.
func (m *Manager) Topic(name string) *Topic {
	if len(name) > meta.MaxTopicNameBytes {
		return nil // not worth hashing
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.byName[name]
}

// TopicByID returns the topic with this id, or nil.
func (m *Manager) TopicByID(id uuid.UUID) *Topic {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.byID[id]
}

var (
	errUnknownPartition = errcode.Errorf(kerr.UnknownTopicOrPartition, "there is no such topic or partition")
	// ErrUnknownTopicID answers a request for an id that no topic has.
	ErrUnknownTopicID = errcode.Errorf(kerr.UnknownTopicID, "no topic has this id")
)

// Len returns the number of partitions. t may be nil.
func (t *Topic) Len() int {
	if t == nil {
		return 0
	}
	return len(t.partitions)
}

// Partition returns one of the topic's partitions. t may be nil.
func (t *Topic) Partition(index int32) (*Partition, error) {
	if index < 0 || int(index) >= t.Len() {
		return nil, errUnknownPartition
	}
	return t.partitions[index], nil
}

func (m *Manager) partitions() []*Partition {
	m.mu.RLock()
	defer m.mu.RUnlock()
	var all []*Partition
	for _, topic := range m.byName {
		all = append(all, topic.partitions...)
	}
	return all
}

// complain warns of a fault that is being retried.
func (m *Manager) complain(message string, args ...any) {
	if m.complaints.allow() {
		m.Logger.Warn(message, args...)
	}
}

// oncePerSecond keeps retries, which come without pause, from flooding the log.
type oncePerSecond struct{ last atomic.Int64 }

func (o *oncePerSecond) allow() bool {
	now := time.Now().Unix()
	return o.last.Swap(now) != now
}
