package replica

import (
	"fmt"
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// A hosted is one topic on its way from the metadata to the requests.
type hosted struct {
	*Topic
	described *meta.Topic
	settings  *settings.Topic
}

// follow brings the partitions in line with a change to the metadata.
func (m *Manager) follow(delta meta.Delta) {
	m.following.Lock()
	defer m.following.Unlock()
	if m.ctx.Err() == nil {
		m.takeIn(delta)
	}
}

// takeIn is called with following held.
func (m *Manager) takeIn(delta meta.Delta) {
	if delta.Settings || delta.Nodes {
		// Any topic may take its values from the broker's, or be led by that node.
		delta.Topics = m.Cluster.Topics()
	}
	if delta.Settings {
		m.upkeep.reschedule()
	}
	m.dropTopics(delta.Deleted)

	topics := make([]hosted, len(delta.Topics))
	var gained, replaced []*Partition
	for i, described := range delta.Topics {
		cfg := m.settingsOf(described)
		topics[i] = hosted{m.reshape(described, cfg, &gained, &replaced), described, cfg}
	}
	// After a crash, opening a log costs fsyncs.
	together(gained, func(p *Partition) { p.open(logConfig(p.settings, m.Settings.Broker())) })
	m.release(replaced, (*Partition).notLeader)
	pairUp(topics)

	var changed, newTerms []*Partition
	for _, topic := range topics {
		m.host(topic, delta.Nodes, &changed, &newTerms)
	}
	for _, p := range changed {
		if p.wantsKeeper() {
			m.keeper.look(p)
		}
		if twin := p.Twin(); twin != nil && !p.scheduleTopic {
			p = twin
		}
		m.tellPairWatcher(p)
	}
	for _, p := range newTerms {
		m.tellCoordinator(p)
	}
}

// reshape returns the topic with a Partition for each that it now has. It adds
// those whose logs must be opened to gained, and those that they replace to replaced.
func (m *Manager) reshape(described *meta.Topic, cfg *settings.Topic, gained, replaced *[]*Partition) *Topic {
	topic := &Topic{Name: described.Name, ID: described.ID, partitions: make([]*Partition, len(described.Partitions))}
	if old := m.TopicByID(topic.ID); old != nil {
		copy(topic.partitions, old.partitions)
	}
	for i, p := range topic.partitions {
		if p != nil && p.held != m.holds(described.Partitions[i]) {
			*replaced = append(*replaced, p)
		} else if p != nil && !p.condition.reopened {
			continue
		}
		p = m.newPartition(described, int32(i))
		topic.partitions[i], p.settings = p, cfg
		if p.held {
			*gained = append(*gained, p)
		}
	}
	return topic
}

// pairUp ties schedule topics and targets, which always change together.
func pairUp(topics []hosted) {
	byName := make(map[string]*Topic, len(topics))
	for _, topic := range topics {
		byName[topic.Name] = topic.Topic
	}
	for _, topic := range topics {
		if topic.described.IsScheduleTopic() {
			continue
		}
		scheduleTopic := byName[meta.ScheduleTopicPrefix+topic.Name]
		for i, p := range topic.partitions {
			if scheduleTopic == nil {
				p.twin.Store(nil)
			} else {
				p.twin.Store(scheduleTopic.partitions[i])
				scheduleTopic.partitions[i].twin.Store(p)
			}
		}
	}
}

// host gives each partition its role, and lets requests find the topic as it now is.
func (m *Manager) host(topic hosted, nodesChanged bool, changed, newTerms *[]*Partition) {
	own := m.Cluster.Registration(m.nodeID)
	present := own.Epoch != 0 && own.Incarnation == m.Run
	logCfg := logConfig(topic.settings, m.Settings.Broker())
	for i, p := range topic.partitions {
		placement := topic.described.Partitions[i]
		updated, newTerm := p.update(placement, topic.settings, logCfg, present)
		if newTerm {
			*newTerms = append(*newTerms, p)
		}
		if !p.held || !updated && !nodesChanged {
			continue
		}
		*changed = append(*changed, p)
		// One that is broken must stop fetching, or its leader would take it back in sync.
		from, works := link{}, p.works()
		if leader := m.Cluster.Registration(placement.Leader); present && leader.Epoch != 0 && placement.Leader != m.nodeID && works {
			from = link{placement.Leader, leader.Epoch, own.Epoch}
		}
		if newTerm || nodesChanged || !works {
			m.assign(p, from, placement.LeaderEpoch)
		}
		if nodesChanged {
			m.deletes.Notify(p) // they wait only for live followers
		}
	}
	if topic.settings.Compact {
		m.upkeep.compaction.arm()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.byName[topic.Name], m.byID[topic.ID] = topic.Topic, topic.Topic
}

// logName is unique by the topic's id, so a topic that is made again, or whose
// name differs only in case, never meets another's files.
func logName(topic *meta.Topic, index int32) string {
	const maxNameBytes = 100 // what is left of a file name's 255 is plenty for the rest
	return fmt.Sprintf("%s-%d.%x", topic.Name[:min(len(topic.Name), maxNameBytes)], index, topic.ID[:])
}

func (m *Manager) dropTopics(deleted []*meta.Topic) {
	var partitions []*Partition
	m.mu.Lock()
	for _, topic := range deleted {
		if known := m.byID[topic.ID]; known != nil {
			partitions = append(partitions, known.partitions...)
			delete(m.byName, topic.Name)
			delete(m.byID, topic.ID)
		}
	}
	m.mu.Unlock()
	m.release(partitions, func(*Partition) error { return errUnknownPartition })
}

// release ends all service of the partitions before it waits for the disk, where
// each log's removal costs fsyncs.
func (m *Manager) release(partitions []*Partition, refusal func(*Partition) error) {
	for _, p := range partitions {
		p.retire(refusal(p))
		m.assign(p, link{}, unfollow)
	}
	for _, p := range partitions {
		m.tellCoordinator(p)
		m.tellPairWatcher(p)
	}
	held := slices.DeleteFunc(partitions, func(p *Partition) bool { return !p.held })
	if len(held) > 0 {
		m.awaitBriefly(func() { together(held, m.removeReleased) })
		m.upkeep.checkpoint.arm()
	}
}
