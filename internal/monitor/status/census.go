package status

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica"
)

// A Condition is the worst that can be said of a partition.
type Condition string

// The conditions, from best to worst.
const (
	Healthy         Condition = "healthy"
	Unknown         Condition = "unknown"         // no fault shows, but the metadata may be out of date
	UnderReplicated Condition = "underReplicated" // a replica is out of sync, or not yet known to be whole
	BelowMinimum    Condition = "belowMinimum"    // of min.insync.replicas
	Offline         Condition = "offline"         // it has no leader
)

// A standing is a partition as well as this node can know it.
type standing struct {
	meta.Partition // corrected by a quorumCheck
	condition      Condition
	// awaitsOperator says that the cluster will not go on by itself: somebody must start
	// a replica, or accept a loss.
	awaitsOperator bool
}

func (s *Survey) standing(check quorumCheck, topic *meta.Topic, recorded meta.Partition) standing {
	p := check.correct(recorded)
	condition, wanted := Healthy, len(p.Replicas)-len(p.Adding)
	switch {
	case p.Leader == meta.NoLeader:
		condition = Offline
	case len(p.InSync) < wanted && len(p.InSync) < p.MinInSync(s.Settings.Topic(topic.Settings).MinInSyncReplicas):
		condition = BelowMinimum
	case len(p.Verified(p.InSync)) < wanted:
		condition = UnderReplicated
	case !check.confirmed:
		condition = Unknown
	}
	return standing{p, condition, recorded.Leader == meta.NoLeader || len(recorded.Ahead) > 0}
}

// Health counts partitions. Those that are BelowMinimum are UnderReplicated too, and
// those that are AwaitingOperator are also counted by their Condition.
type Health struct {
	Partitions       int `json:"partitions"`
	Unknown          int `json:"unknown"`
	UnderReplicated  int `json:"underReplicated"`
	BelowMinimum     int `json:"belowMinimum"`
	Offline          int `json:"offline"`
	AwaitingOperator int `json:"awaitingOperator"`
}

func (h *Health) add(p standing) {
	h.Partitions++
	if p.awaitsOperator {
		h.AwaitingOperator++
	}
	switch p.condition {
	case Offline:
		h.Offline++
	case BelowMinimum:
		h.BelowMinimum++
		h.UnderReplicated++
	case UnderReplicated:
		h.UnderReplicated++
	case Unknown:
		h.Unknown++
	}
}

// A Member is one node of the cluster.
type Member struct {
	ID       int32    `json:"id"`
	Address  string   `json:"address"`
	Live     bool     `json:"live"`
	Leaving  bool     `json:"leaving"`
	Unfit    []string `json:"unfit,omitempty"` // why it should not lead
	Replicas int      `json:"replicas"`
	InSync   int      `json:"inSync"` // of those, and verified
	Led      Health   `json:"led"`
}

// A Census is the cluster as this node's metadata has it. Without a Quorum that may
// be out of date, and the nodes that do not answer count as down.
type Census struct {
	Quorum       bool              `json:"quorum"`
	FeatureLevel meta.FeatureLevel `json:"featureLevel"`
	Topics       int               `json:"topics"`
	// NarrowTopics counts the topics of the first release that have too few replicas.
	NarrowTopics int      `json:"narrowTopics"`
	Health       Health   `json:"health"`
	Nodes        []Member `json:"nodes"`
}

// Census visits every partition.
func (s *Survey) Census() Census {
	check := s.checkQuorum()
	topics, nodes := s.Cluster.Topics(), s.Cluster.Nodes()
	census := Census{
		Quorum: check.confirmed, FeatureLevel: s.Cluster.FeatureLevel(),
		Topics: len(topics), NarrowTopics: len(s.Controller.NarrowTopics()), Nodes: make([]Member, len(nodes)),
	}
	members := map[int32]*Member{}
	for i, node := range nodes {
		census.Nodes[i] = s.member(check, node)
		members[node.ID] = &census.Nodes[i]
	}
	for _, topic := range topics {
		for _, recorded := range topic.Partitions {
			p := s.standing(check, topic, recorded)
			census.Health.add(p)
			for _, id := range p.Replicas {
				members[id].count(p)
			}
		}
	}
	return census
}

func (s *Survey) member(check quorumCheck, node meta.Node) Member {
	registration := s.Cluster.Registration(node.ID)
	m := Member{
		ID: node.ID, Address: node.Addr(), Leaving: registration.Leaving, Unfit: s.Cluster.Health(node.ID).Unfit,
		Live: registration.Epoch != 0 && !slices.Contains(check.down, node.ID),
	}
	if node.ID == s.ID { // a single node stores no report, and nor does one without a quorum
		m.Unfit = s.Controller.Unfit()
	}
	return m
}

func (m *Member) count(p standing) {
	if m == nil { // the node has been removed
		return
	}
	m.Replicas++
	if slices.Contains(p.InSync, m.ID) && !slices.Contains(p.Unverified, m.ID) {
		m.InSync++
	}
	if p.Leader == m.ID {
		m.Led.add(p)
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
