package replica

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/partition"
)

// metadataChanged brings the partitions in line with a change to the metadata.
func (m *Manager) metadataChanged(delta meta.Delta) {
	m.hosting.Lock()
	defer m.hosting.Unlock()
	if m.ctx.Err() != nil {
		return
	}
	if delta.Settings || delta.Nodes {
		// Any topic may take its settings from the broker's, or be led by that node.
		delta.Topics = m.Cluster.Topics()
	}
	if delta.Settings {
		m.upkeep.compaction.reschedule() // its delay is the only one that can change at run time
	}
	m.release(m.removeTopics(delta.Deleted), func(*Partition) error { return partition.ErrUnknown })

	topics := make([]*Topic, len(delta.Topics))
	var gained, replaced []*Partition
	for i, described := range delta.Topics {
		topics[i] = m.rebuild(described, &gained, &replaced)
	}
	together(gained, (*Partition).open) // after a crash, opening a log costs fsyncs
	m.release(replaced, notLeader)
	pairTopics(topics)

	roles := m.newRoleAssigner(delta.Nodes)
	for _, topic := range topics {
		for p := range topic.all {
			roles.assign(topic, p)
		}
		m.publishTopic(topic)
	}
	roles.announce()
}

// reassignRoles gives every partition the role that it should have. The calls that arrive while
// one is waiting to start share it.
func (m *Manager) reassignRoles() {
	if !m.reassigning.Swap(true) {
		m.Cluster.Inspect(func() {
			m.reassigning.Store(false)
			m.metadataChanged(meta.Delta{Nodes: true})
		})
	}
}

func notLeader(p *Partition) error { return p.view().NotLeader() }

// rebuild returns the topic with a Partition for each that it now has. It adds the new ones whose
// logs must be opened to gained, and the old ones that are no longer used to replaced.
func (m *Manager) rebuild(described *meta.Topic, gained, replaced *[]*Partition) *Topic {
	old := m.TopicByID(described.ID)
	topic := &Topic{
		Name: described.Name, ID: described.ID, partitions: make([]atomic.Pointer[Partition], len(described.Partitions)),
		described: described, settings: settingsOf(described, m.Settings),
	}
	topic.logConfig = logConfig(topic.settings, m.Settings.Broker())
	for i := range topic.partitions {
		p, _ := old.Partition(int32(i))
		held := slices.Contains(described.Partitions[i].Replicas, m.nodeID)
		if p == nil || p.view().Held != held {
			if p != nil {
				*replaced = append(*replaced, p)
			}
			p = m.newPartition(topic, int32(i))
			if held {
				*gained = append(*gained, p)
			}
		}
		topic.partitions[i].Store(p)
	}
	return topic
}

// A roleAssigner gives partitions their roles, and then tells those who need to know.
type roleAssigner struct {
	m            *Manager
	own          meta.Registration
	registered   bool // own belongs to this run of the node
	nodesChanged bool

	changed, newRoles []*Partition
}

func (m *Manager) newRoleAssigner(nodesChanged bool) *roleAssigner {
	own := m.Cluster.Registration(m.nodeID)
	return &roleAssigner{m: m, own: own, registered: own.Epoch != 0 && own.Incarnation == m.Incarnation, nodesChanged: nodesChanged}
}

func (a *roleAssigner) assign(topic *Topic, p *Partition) {
	m, record := a.m, &topic.described.Partitions[p.Index]
	if p.log != nil && p.logConfig != topic.logConfig {
		p.logConfig = topic.logConfig
		p.log.SetConfig(p.logConfig)
	}
	if topic.settings.Compact {
		m.upkeep.compaction.arm()
	}
	transition := p.update(record, topic.settings, a.registered)
	if transition == partition.Unchanged && !a.nodesChanged {
		return // a change to one partition's record brings all those of its topic here
	}
	newRole := transition == partition.ToLeader || transition == partition.ToFollower
	if newRole {
		a.newRoles = append(a.newRoles, p)
	}
	v := p.view()
	if !v.Held {
		return
	}
	a.changed = append(a.changed, p)
	switch leader := m.Cluster.Registration(record.Leader); {
	case !v.CanFollow():
		m.leaders.unfollow(p)
	case !newRole && !a.nodesChanged: // the leader and both registrations are as they were
	case a.registered && leader.Epoch != 0 && record.Leader != m.nodeID:
		m.leaders.follow(p, leaderLink{record.Leader, leader.Epoch, a.own.Epoch}, record.LeaderEpoch)
	default: // this node leads, or has nobody to fetch from
		m.leaders.unfollow(p)
	}
	if a.nodesChanged {
		m.deletes.Notify(p) // a deletion waits only for live followers
	}
}

// announce comes once requests can find the partitions.
func (a *roleAssigner) announce() {
	for _, p := range a.changed {
		if p.view().MayPropose() {
			a.m.isrUpdater.add(p)
		}
		a.m.tellPairWatcher(p)
	}
	for _, p := range a.newRoles {
		a.m.tellCoordinator(p)
	}
}

// retire ends all service of the partitions.
func (m *Manager) retire(partitions []*Partition, refusal func(*Partition) error) {
	for _, p := range partitions {
		p.retire(refusal(p))
	}
	for _, p := range partitions {
		m.tellCoordinator(p)
		m.tellPairWatcher(p)
	}
}

// release retires the partitions, and only then waits for the disk to remove their logs. It waits
// while the disk answers, and for no longer than a lease. The rest is done in the background.
func (m *Manager) release(partitions []*Partition, refusal func(*Partition) error) {
	m.retire(partitions, refusal)
	held := slices.DeleteFunc(partitions, func(p *Partition) bool { return !p.view().Held })
	if len(held) == 0 {
		return
	}
	patience, done := m.Wheel.WithTimeout(m.ctx, m.Settings.Broker().Cluster.SessionTimeout)
	defer done()
	m.background.Go(func() {
		defer done()
		together(held, m.removeReleased)
	})
	select {
	case <-patience.Done():
	case <-m.disk.Hung():
	}
	m.upkeep.checkpoint.arm()
}

// logName includes the topic's id, so a topic that is made again, or whose name differs only in
// case, never meets another's files.
func logName(topic *meta.Topic, index int32) string {
	const maxNameBytes = 100 // what is left of a file name's 255 is plenty for the rest
	return fmt.Sprintf("%s-%d.%x", topic.Name[:min(len(topic.Name), maxNameBytes)], index, topic.ID[:])
}
