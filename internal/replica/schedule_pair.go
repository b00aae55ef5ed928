package replica

import (
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// This file and schedule_pair_extend.go hold all that this package does for scheduled delivery.

// A SchedulePair is a partition of a schedule topic, and the same partition of its target. The two
// logs share the target's record in the metadata, and so have one leader and one ISR.
type SchedulePair struct {
	Target, ScheduleTopic *Partition

	onTarget, onScheduleTopic Observer // the scheduler's
	attached                  atomic.Bool
}

// WatchSchedulePairs calls f for each pair that this node holds, and then whenever one is opened
// or removed, or its record or settings change. f must not block or update the metadata. It is
// called once, before the node serves.
func (m *Manager) WatchSchedulePairs(f func(*SchedulePair)) {
	m.hosting.Lock()
	defer m.hosting.Unlock()
	m.pairWatcher = f
	for _, p := range m.partitions() {
		m.tellPairWatcher(p)
	}
}

func (m *Manager) tellPairWatcher(p *Partition) {
	if pair := p.pair.Load(); pair != nil && m.pairWatcher != nil && p.view().Held {
		m.pairWatcher(pair)
	}
}

// Attach adds the scheduler's observers. Only the function of WatchSchedulePairs may call it.
func (pair *SchedulePair) Attach(onTarget, onScheduleTopic Observer) {
	pair.onTarget, pair.onScheduleTopic = onTarget, onScheduleTopic
	pair.attached.Store(true)
	pair.Target.AddObserver(onTarget)
	pair.Target.RemoveObserver(unattachedTarget)
	pair.ScheduleTopic.AddObserver(onScheduleTopic)
	pair.ScheduleTopic.RemoveObserver(unattachedScheduleTopic)
}

// Detach says that the scheduler has closed its index of the pair.
func (pair *SchedulePair) Detach() {
	pair.ScheduleTopic.AddObserver(unattachedScheduleTopic)
	pair.ScheduleTopic.RemoveObserver(pair.onScheduleTopic)
	pair.attached.Store(false)
}

// awaitDetached lets the scheduler close its index of a retired pair before the next is opened.
// The pair may be nil.
func (pair *SchedulePair) awaitDetached(m *Manager) {
	for pair != nil && pair.attached.Load() && m.ctx.Err() == nil {
		pause, cancel := m.Wheel.WithTimeout(m.ctx, time.Millisecond)
		<-pause.Done()
		cancel()
	}
}

// unattached stands in for the scheduler until it has attached. It keeps every record, since
// only the scheduler knows which are still needed.
type unattached struct{ refusal error }

func (*unattached) HighWatermarkMoved()        {}
func (u *unattached) Screen(batch.Batch) error { return u.refusal }
func (*unattached) RetainFrom() int64          { return 0 }

var (
	unattachedTarget        = &unattached{}
	unattachedScheduleTopic = &unattached{errcode.Errorf(kerr.NotLeaderForPartition, "the schedule has yet to open this partition")}
)

// pairTopics pairs the partitions of schedule topics and their targets, which always change together.
func pairTopics(topics []*Topic) {
	byName := make(map[string]*Topic, len(topics))
	for _, topic := range topics {
		byName[topic.Name] = topic
	}
	for _, topic := range topics {
		if topic.described.IsScheduleTopic() {
			continue
		}
		scheduleTopic := byName[meta.ScheduleTopicPrefix+topic.Name]
		for target := range topic.all {
			other, _ := scheduleTopic.Partition(target.Index)
			pairPartitions(target, other)
		}
	}
}

// pairPartitions gives target its schedule topic's partition, or none. A schedule topic's
// partition that is removed keeps its old pair, by which the scheduler finds what to close.
func pairPartitions(target, scheduleTopic *Partition) {
	old := target.pair.Load()
	if old == nil && scheduleTopic == nil || old != nil && old.ScheduleTopic == scheduleTopic {
		return
	}
	if scheduleTopic == nil {
		target.pair.Store(nil)
		target.RemoveObserver(unattachedTarget)
	} else {
		pair := &SchedulePair{Target: target, ScheduleTopic: scheduleTopic}
		target.AddObserver(unattachedTarget)
		target.pair.Store(pair)
		scheduleTopic.pair.Store(pair)
	}
	if old != nil {
		target.RemoveObserver(old.onTarget)
	}
}

// recordSharers returns the partitions that share p's record, with its owner first.
func (p *Partition) recordSharers() []*Partition {
	if pair := p.pair.Load(); pair != nil {
		return []*Partition{pair.Target, pair.ScheduleTopic}
	}
	return []*Partition{p}
}

// A policy holds the ways in which one kind of partition is treated unlike another.
type policy struct {
	ownsRecord bool
	// servesUpToDamage lets clients read a damaged log up to the damage. That takes the only
	// replica. The coordinators and the scheduler would take what they read for the whole log.
	servesUpToDamage bool
	alwaysAcksAll    bool
	// refusesRetained has DeleteRecords fail, and not wait, for records that an Observer retains.
	refusesRetained bool
	placeholder     Observer // that the partition starts with, or nil
}

func policyOf(topic *meta.Topic, record *meta.Partition) policy {
	if topic.IsScheduleTopic() {
		return policy{alwaysAcksAll: true, refusesRetained: true, placeholder: unattachedScheduleTopic}
	}
	return policy{ownsRecord: true, servesUpToDamage: !meta.Internal(topic.Name) && len(record.Replicas) == 1}
}

func settingsOf(topic *meta.Topic, set *settings.Set) *settings.Topic {
	cfg := *set.Topic(topic.Settings)
	if topic.IsScheduleTopic() {
		// Disk is freed by the segment, and delivered records are of no more use.
		cfg.SegmentBytes = max(8<<20, 2*int64(cfg.MaxMessageBytes))
	}
	return &cfg
}
