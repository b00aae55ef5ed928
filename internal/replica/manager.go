// Package replica owns the partitions that a node hosts: their leadership and
// high watermarks, their upkeep, and the three delayed operations on them
// (produce, fetch and delete-records). It may import meta, settings, commitlog,
// batch, errcode, purgatory and wheel.
//
// Locks are taken in this order: sessions.mu, session.mu, Manager.mu,
// Partition.appending, Partition.mu, session.inboxMu. None is held while a
// purgatory is called.
package replica

import (
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"golang.org/x/sync/errgroup"

	"github.com/pawlmq/pawl/internal/commitlog"
	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/peer"
	"github.com/pawlmq/pawl/internal/settings"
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
	// Run is that of this node's own Presence.
	Run uuid.UUID
	// ObserveSync, if not nil, learns how long each fsync of a log took.
	ObserveSync func(time.Duration)
	// Space returns the size of the volume that holds the logs, and what is left.
	Space func() (totalBytes, usableBytes int64, err error)
}

// A Manager keeps this node's partitions in step with the cluster's metadata.
type Manager struct {
	Config
	nodeID int32

	produces *purgatory.Purgatory[*Partition]
	deletes  *purgatory.Purgatory[*Partition]
	fetches  *purgatory.Purgatory[*fetchKey]
	sessions sessions
	disk     diskWorkers
	upkeep   *upkeep

	lastStorageReport atomic.Int64 // in epoch seconds

	mu           sync.RWMutex
	byName       map[string]*Topic
	byID         map[uuid.UUID]*Topic
	coordinators map[string]TermFunc // by topic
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
		byName:       map[string]*Topic{},
		byID:         map[uuid.UUID]*Topic{},
		coordinators: map[string]TermFunc{},
	}
	m.upkeep = newUpkeep(m)
	cfg.Cluster.Listen(m.follow)
	m.removeOrphans()
	m.upkeep.checkpoint.arm() // or the next crash would have the same tails scanned again
	return m
}

// Close fails what is still parked and waits for work on the disk to end. No
// request may start after it. The logs stay open.
func (m *Manager) Close() {
	m.upkeep.stop()
	m.disk.stop()
	m.produces.Close()
	m.deletes.Close()
	m.fetches.Close()
}

// Parked returns how many requests wait, of each kind.
func (m *Manager) Parked() (produces, fetches, deletes int) {
	return m.produces.Stats().Waiting, m.fetches.Stats().Waiting, m.deletes.Stats().Waiting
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

func (m *Manager) follow(delta meta.Delta) {
	m.drop(delta.Deleted)
	if delta.Settings {
		// Any topic may take its values from the broker's.
		delta.Topics = m.Cluster.Topics()
		m.upkeep.reschedule()
	}
	// After a crash, opening a log costs fsyncs, which a disk does best together.
	var opening errgroup.Group
	opening.SetLimit(maxDiskWorkers)
	topics, configs := make([]*Topic, len(delta.Topics)), make([]*settings.Topic, len(delta.Topics))
	for i, described := range delta.Topics {
		configs[i] = m.Settings.Topic(described.Settings)
		topics[i] = m.extend(described, configs[i], &opening)
	}
	_ = opening.Wait() // a partition keeps its own error
	for i, described := range delta.Topics {
		m.host(topics[i], described.Partitions, configs[i])
	}
}

// extend returns the topic with all of its partitions, and starts to open the new ones.
func (m *Manager) extend(described *meta.Topic, cfg *settings.Topic, opening *errgroup.Group) *Topic {
	topic := &Topic{Name: described.Name, ID: described.ID}
	if old := m.TopicByID(topic.ID); old != nil {
		topic.partitions = slices.Clip(old.partitions)
	}
	for index := int32(topic.Len()); int(index) < len(described.Partitions); index++ {
		p := &Partition{manager: m, Topic: topic.Name, Index: index, logName: logName(topic, index)}
		topic.partitions = append(topic.partitions, p)
		opening.Go(func() error {
			p.open(logConfig(cfg, m.Settings.Broker()))
			return nil
		})
	}
	return topic
}

// host lets requests find the topic, as it now is.
func (m *Manager) host(topic *Topic, placements []meta.Partition, cfg *settings.Topic) {
	var newEpochs []*Partition
	logCfg := logConfig(cfg, m.Settings.Broker())
	for i, p := range topic.partitions {
		if p.update(placements[i], cfg, logCfg) {
			newEpochs = append(newEpochs, p)
		}
	}
	if cfg.Compact {
		m.upkeep.compaction.arm()
	}
	m.mu.Lock()
	m.byName[topic.Name], m.byID[topic.ID] = topic, topic
	m.mu.Unlock()
	for _, p := range newEpochs {
		m.tellCoordinator(p)
	}
}

// logName is unique by the topic's id, so a topic that is made again, or whose
// name differs only in case, never meets another's files.
func logName(topic *Topic, index int32) string {
	const maxNameBytes = 100 // what is left of a file name's 255 is plenty for the rest
	return fmt.Sprintf("%s-%d.%x", topic.Name[:min(len(topic.Name), maxNameBytes)], index, topic.ID[:])
}

// drop ends all service of the topics before it waits for the disk, where each
// log's removal costs fsyncs.
func (m *Manager) drop(deleted []*meta.Topic) {
	var partitions []*Partition
	m.mu.Lock()
	for _, topic := range deleted {
		partitions = append(partitions, m.byID[topic.ID].partitions...)
		delete(m.byName, topic.Name)
		delete(m.byID, topic.ID)
	}
	m.mu.Unlock()
	for _, p := range partitions {
		p.retire()
		m.tellCoordinator(p)
	}
	var removing errgroup.Group
	removing.SetLimit(maxDiskWorkers)
	for _, p := range partitions {
		removing.Go(func() error {
			m.removeLog(p.logName)
			return nil
		})
	}
	_ = removing.Wait() // removeLog reports its own errors
	if len(partitions) > 0 {
		m.upkeep.checkpoint.arm()
	}
}

func (m *Manager) removeLog(name string) {
	if err := m.Logs.Remove(name); err != nil {
		m.Logger.Error("cannot remove a deleted partition's files; the next start tries again", "log", name, "cause", err)
	}
}

var logNamePattern = regexp.MustCompile(`^.+-\d+\.[0-9a-f]{32}$`)

// removeOrphans finishes the deletions that a crash cut short.
func (m *Manager) removeOrphans() {
	hosted := map[string]bool{}
	for _, p := range m.partitions() {
		hosted[p.logName] = true
	}
	for _, name := range m.Logs.Names() {
		if !hosted[name] && logNamePattern.MatchString(name) {
			m.Logger.Info("removing the files of a deleted partition", "log", name)
			m.removeLog(name)
		}
	}
}

// LogUsage is the size of one partition on this node.
type LogUsage struct {
	Topic     string
	Partition int32
	SizeBytes int64
}

// Usage returns the size of each open log, and of the volume that holds them.
func (m *Manager) Usage() (logs []LogUsage, totalBytes, usableBytes int64, err error) {
	for _, p := range m.partitions() {
		if p.log != nil {
			logs = append(logs, LogUsage{p.Topic, p.Index, p.log.SizeBytes()})
		}
	}
	totalBytes, usableBytes, err = m.Space()
	return logs, totalBytes, usableBytes, err
}
