package replica

import (
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// openLog opens the replica's log. One with a Breach is served up to there only if it is
// the only replica, and only to clients: the coordinators and the schedule would take what
// they read for the whole.
func (p *Partition) openLog(cfg commitlog.Config) (*commitlog.Log, error) {
	m := p.manager
	var log *commitlog.Log
	err := m.Logs.CloseLog(p.logName) // if the Partition that this one replaces had it open
	if err == nil {
		log, err = m.Logs.Open(p.logName, cfg)
	}
	if err == nil && log.Breach() != nil && (p.scheduleTopic || meta.Internal(p.Topic) || p.hasOtherReplicas()) {
		p.condition.breached, p.condition.awaited, err = log, true, log.Breach()
	}
	if err != nil {
		p.condition.unopened, p.condition.retryOpen = commitlog.IsDamage(err), commitlog.MayPass(err)
		m.healer.wake()
	}
	return log, err
}

func (p *Partition) hasOtherReplicas() bool {
	topic := p.manager.Cluster.TopicByID(p.topicID)
	return topic != nil && len(topic.Partitions[p.Index].Replicas) > 1
}

// reopen has new Partitions take the place of p and its twin, with their logs opened again.
// With setAside, p's starts empty.
func (m *Manager) reopen(p *Partition, setAside bool) {
	m.following.Lock()
	defer m.following.Unlock()
	pair, topics := []*Partition{p}, []*meta.Topic{m.Cluster.TopicByID(p.topicID)}
	if twin := p.Twin(); twin != nil {
		pair, topics = append(pair, twin), append(topics, m.Cluster.TopicByID(twin.topicID))
	}
	// If either has left the metadata, that change is on its way here.
	if m.ctx.Err() != nil || p.retired || topics[0] == nil || topics[len(topics)-1] == nil {
		return
	}
	cut := setAside || p.interrupted()
	for _, each := range pair {
		each.retire(each.notLeader())
		m.assign(each, link{}, unfollow)
		each.mu.Lock()
		each.condition.reopened = true
		each.mu.Unlock()
	}
	for _, each := range pair {
		m.tellCoordinator(each)
		m.tellPairWatcher(each)
	}
	for _, each := range pair {
		m.awaitDetached(each)
	}
	if setAside {
		m.setAside(p)
	}
	m.takeIn(meta.Delta{Topics: topics})
	if next, err := m.TopicByID(p.topicID).Partition(p.Index); err == nil && cut {
		next.renewStamp()
	}
	m.upkeep.checkpoint.arm()
}

// awaitDetached lets the schedule close its index of a schedule topic before it opens the next.
func (m *Manager) awaitDetached(p *Partition) {
	for p.scheduleTopic && p.attachment.Load() != nil && m.ctx.Err() == nil {
		pause, cancel := m.Wheel.WithTimeout(m.ctx, time.Millisecond)
		<-pause.Done()
		cancel()
	}
}

func (m *Manager) setAside(p *Partition) {
	if path, err := m.Logs.SetAside(p.logName); err != nil {
		m.Logger.Error("cannot set a damaged log aside", "partition", p.String(), "cause", err)
	} else {
		m.Logger.Warn("refilling a damaged replica from its leader", "partition", p.String(), "old_files", path)
	}
}
