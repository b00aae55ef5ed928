package status

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica"
)

// A Topic sums up one topic.
type Topic struct {
	Name     string `json:"name"`
	Internal bool   `json:"internal"`
	Replicas int    `json:"replicas"` // of its first partition
	// Narrow says that it is from the first release, and has too few replicas.
	Narrow bool `json:"narrow"`
	Health
	SizeBytes int64 `json:"sizeBytes"` // on this node
}

func internal(topic *meta.Topic) bool { return meta.Internal(topic.Name) || topic.IsScheduleTopic() }

// topics returns the topics that q's filter matches by name, the users' own first.
func (r *Reader) topics(q Query) []*meta.Topic {
	matches := q.matcher()
	all := keep(r.Cluster.Topics(), func(topic *meta.Topic) bool { return matches(topic.Name) })
	return append(slices.DeleteFunc(slices.Clone(all), internal), keep(all, internal)...)
}

// Topics returns some of the cluster's topics.
func (r *Reader) Topics(q Query) Page[Topic] {
	check, narrow := r.checkQuorum(), r.Controller.NarrowTopics()
	slices.Sort(narrow)
	return pageOf(q, r.topics(q), func(topic *meta.Topic) Topic {
		t := Topic{Name: topic.Name, Internal: internal(topic), Replicas: len(topic.Partitions[0].Replicas)}
		_, t.Narrow = slices.BinarySearch(narrow, topic.Name)
		for _, p := range topic.Partitions {
			t.add(r.partitionState(check, topic, p))
		}
		r.eachLocalReplica(topic, func(p *replica.Partition) { t.SizeBytes += sizeOf(p) })
		return t
	})
}

// A Partition says where one partition lives.
type Partition struct {
	Topic     string    `json:"topic"`
	Index     int32     `json:"partition"`
	Leader    int32     `json:"leader"`
	Epoch     int32     `json:"epoch"`
	Replicas  []int32   `json:"replicas"`
	InSync    []int32   `json:"inSync"`
	Condition Condition `json:"condition"`
	// Unverified and Ahead are as in meta.Leadership.
	Unverified []int32 `json:"unverified,omitempty"`
	Ahead      []int32 `json:"ahead,omitempty"`
	// Failed says that this node's replica could not be opened, or written.
	Failed bool `json:"failed"`
	// End is the high watermark, or nil if the leader does not say.
	End *int64 `json:"end"`
}

// A partitionRef names a partition.
type partitionRef struct {
	topic *meta.Topic
	index int32
}

// Partitions returns some of the partitions of the named topic, or if name is
// empty of all topics. With troubled, it leaves out those that are healthy.
func (r *Reader) Partitions(q Query, name string, troubled bool) Page[Partition] {
	check := r.checkQuorum()
	var partitions []partitionRef
	for _, topic := range r.topics(q) {
		if name != "" && topic.Name != name {
			continue
		}
		for i, p := range topic.Partitions {
			if at := (partitionRef{topic, int32(i)}); !troubled ||
				r.partitionState(check, topic, p).condition != Healthy || r.failedHere(at) {
				partitions = append(partitions, at)
			}
		}
	}
	ends := r.lookUp(r.ends, slices.Values(chosen(q, partitions)))
	return pageOf(q, partitions, func(at partitionRef) Partition {
		p := r.partitionState(check, at.topic, at.topic.Partitions[at.index])
		return Partition{
			Topic: at.topic.Name, Index: at.index, Leader: p.Leader, Epoch: p.LeaderEpoch, Replicas: p.Replicas,
			InSync: append([]int32{}, p.ISR...), Unverified: p.Unverified, Ahead: p.Ahead,
			Condition: p.condition, Failed: r.failedHere(at), End: known(ends.of(at)),
		}
	})
}

func (r *Reader) failedHere(at partitionRef) bool {
	p := r.localReplica(at.topic, at.index)
	return p != nil && failed(p)
}
