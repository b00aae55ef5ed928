package status

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica"
)

// A Condition is a partition's worst fault, if it has any.
type Condition string

// The conditions, from best to worst.
const (
	Healthy         Condition = "healthy"
	Unknown         Condition = "unknown"         // no fault shows, but the metadata may be out of date
	UnderReplicated Condition = "underReplicated" // a replica is out of sync, or not yet verified after a crash
	BelowMinimum    Condition = "belowMinimum"    // it is under min ISR
	Offline         Condition = "offline"         // it has no leader
)

// A partitionState is a partition's state, as far as this node can know it.
type partitionState struct {
	meta.Partition // corrected by a quorumCheck
	condition      Condition
	// awaitsOperator says that the cluster will not recover by itself: somebody must start
	// a replica, or accept a loss.
	awaitsOperator bool
}

func (r *Reader) partitionState(check quorumCheck, topic *meta.Topic, recorded meta.Partition) partitionState {
	p := check.correct(recorded)
	condition, wanted := Healthy, len(p.Replicas)-len(p.Adding)
	switch {
	case p.Leader == meta.NoLeader:
		condition = Offline
	case len(p.ISR) < wanted && len(p.ISR) < p.MinISR(r.Settings.Topic(topic.Settings).MinInSyncReplicas):
		condition = BelowMinimum
	case len(p.Verified(p.ISR)) < wanted:
		condition = UnderReplicated
	case !check.confirmed:
		condition = Unknown
	}
	return partitionState{p, condition, recorded.Leader == meta.NoLeader || len(recorded.Ahead) > 0}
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

func (h *Health) add(p partitionState) {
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
	InSync   int      `json:"inSync"` // how many of those are in the ISR and verified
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
func (r *Reader) Census() Census {
	check := r.checkQuorum()
	topics, nodes := r.Cluster.Topics(), r.Cluster.Nodes()
	census := Census{
		Quorum: check.confirmed, FeatureLevel: r.Cluster.FeatureLevel(),
		Topics: len(topics), NarrowTopics: len(r.Controller.NarrowTopics()), Nodes: make([]Member, len(nodes)),
	}
	members := map[int32]*Member{}
	for i, node := range nodes {
		census.Nodes[i] = r.member(check, node)
		members[node.ID] = &census.Nodes[i]
	}
	for _, topic := range topics {
		for _, recorded := range topic.Partitions {
			p := r.partitionState(check, topic, recorded)
			census.Health.add(p)
			for _, id := range p.Replicas {
				members[id].count(p)
			}
		}
	}
	return census
}

func (r *Reader) member(check quorumCheck, node meta.Node) Member {
	registration := r.Cluster.Registration(node.ID)
	m := Member{
		ID: node.ID, Address: node.Addr(), Leaving: registration.ShuttingDown, Unfit: r.Cluster.Health(node.ID).Unfit,
		Live: registration.Epoch != 0 && !slices.Contains(check.down, node.ID),
	}
	if node.ID == r.ID { // the metadata has no report from a single node, or without a quorum
		m.Unfit = r.Controller.Unfit()
	}
	return m
}

func (m *Member) count(p partitionState) {
	if m == nil { // the node has been removed
		return
	}
	m.Replicas++
	if slices.Contains(p.ISR, m.ID) && !slices.Contains(p.Unverified, m.ID) {
		m.InSync++
	}
	if p.Leader == m.ID {
		m.Led.add(p)
	}
}

// Holdings are the figures of this node's own logs.
type Holdings struct {
	SizeBytes int64
	// Failed counts the replicas whose logs could not be opened, or written.
	Failed int
	// FollowerLag has, for each other node, how many records it is behind in the
	// partitions that this node leads.
	FollowerLag map[int32]int64
}

// Holdings visits every replica on this node.
func (r *Reader) Holdings() Holdings {
	h := Holdings{FollowerLag: map[int32]int64{}}
	for _, topic := range r.Cluster.Topics() {
		r.eachLocalReplica(topic, func(p *replica.Partition) {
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

func (r *Reader) eachLocalReplica(topic *meta.Topic, f func(*replica.Partition)) {
	for index := range topic.Partitions {
		if p := r.localReplica(topic, int32(index)); p != nil {
			f(p)
		}
	}
}

// localReplica returns this node's replica of a partition, or nil.
func (r *Reader) localReplica(topic *meta.Topic, index int32) *replica.Partition {
	if !slices.Contains(topic.Partitions[index].Replicas, r.ID) {
		return nil
	}
	p, _ := r.Replicas.TopicByID(topic.ID).Partition(index) // nil while the topic comes or goes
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
