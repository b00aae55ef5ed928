package survey

import (
	"slices"

	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/replica"
)

// A Condition is the worst that can be said of a partition.
type Condition string

// The conditions, from best to worst.
const (
	Healthy         Condition = "healthy"
	UnderReplicated Condition = "underReplicated"
	BelowMinimum    Condition = "belowMinimum" // of min.insync.replicas
	Offline         Condition = "offline"      // it has no leader
)

func (s *Survey) condition(topic *meta.Topic, p meta.Partition) Condition {
	switch {
	case p.Leader == meta.NoLeader:
		return Offline
	case len(p.InSync) >= len(p.Replicas)-len(p.Adding):
		return Healthy
	case len(p.InSync) < p.MinInSync(s.Settings.Topic(topic.Settings).MinInSyncReplicas):
		return BelowMinimum
	}
	return UnderReplicated
}

// Health counts partitions. Those that are BelowMinimum are UnderReplicated too.
type Health struct {
	Partitions      int `json:"partitions"`
	UnderReplicated int `json:"underReplicated"`
	BelowMinimum    int `json:"belowMinimum"`
	Offline         int `json:"offline"`
}

func (h *Health) add(c Condition) {
	h.Partitions++
	switch c {
	case Offline:
		h.Offline++
	case BelowMinimum:
		h.BelowMinimum++
		h.UnderReplicated++
	case UnderReplicated:
		h.UnderReplicated++
	}
}

// A Member is one node of the cluster.
type Member struct {
	ID       int32  `json:"id"`
	Address  string `json:"address"`
	Live     bool   `json:"live"`
	Leaving  bool   `json:"leaving"`
	Replicas int    `json:"replicas"`
	InSync   int    `json:"inSync"` // of those
	Led      Health `json:"led"`
}

// A Census is the cluster as this node's metadata has it.
type Census struct {
	Topics int      `json:"topics"`
	Health Health   `json:"health"`
	Nodes  []Member `json:"nodes"`
}

// Census visits every partition.
func (s *Survey) Census() Census {
	topics, nodes := s.Cluster.Topics(), s.Cluster.Nodes()
	census := Census{Topics: len(topics), Nodes: make([]Member, len(nodes))}
	members := map[int32]*Member{}
	for i, node := range nodes {
		presence := s.Cluster.Presence(node.ID)
		census.Nodes[i] = Member{ID: node.ID, Address: node.Addr(), Live: presence.Epoch != 0, Leaving: presence.Leaving}
		members[node.ID] = &census.Nodes[i]
	}
	for _, topic := range topics {
		for _, p := range topic.Partitions {
			condition := s.condition(topic, p)
			census.Health.add(condition)
			for _, id := range p.Replicas {
				members[id].count(p, condition)
			}
		}
	}
	return census
}

func (m *Member) count(p meta.Partition, condition Condition) {
	if m == nil { // the node has been removed
		return
	}
	m.Replicas++
	if slices.Contains(p.InSync, m.ID) {
		m.InSync++
	}
	if p.Leader == m.ID {
		m.Led.add(condition)
	}
}

// Holdings are what only the node that has the logs can know of them.
type Holdings struct {
	SizeBytes int64
	// Failed counts the replicas whose logs could not be opened, or written.
	Failed int
	// FollowerLag has, for each other node, the records that it lacks of the
	// partitions that are led here.
	FollowerLag map[int32]int64
}

// Holdings visits every replica on this node.
func (s *Survey) Holdings() Holdings {
	h := Holdings{FollowerLag: map[int32]int64{}}
	for _, topic := range s.Cluster.Topics() {
		s.eachHeld(topic, func(p *replica.Partition) {
			h.SizeBytes += sizeOf(p)
			if failed(p) {
				h.Failed++
			}
			for id, records := range p.FollowerLag() {
				h.FollowerLag[id] += records
			}
		})
	}
	return h
}

func (s *Survey) eachHeld(topic *meta.Topic, f func(*replica.Partition)) {
	for index := range topic.Partitions {
		if p := s.held(topic, int32(index)); p != nil {
			f(p)
		}
	}
}

// held returns this node's replica of a partition, or nil.
func (s *Survey) held(topic *meta.Topic, index int32) *replica.Partition {
	if !slices.Contains(topic.Partitions[index].Replicas, s.ID) {
		return nil
	}
	p, _ := s.Replicas.TopicByID(topic.ID).Partition(index) // nil while the topic comes or goes
	return p
}

func sizeOf(p *replica.Partition) int64 {
	if log := p.Log(); log != nil {
		return log.SizeBytes()
	}
	return 0
}

func failed(p *replica.Partition) bool {
	log := p.Log()
	return log == nil || log.Failed()
}
