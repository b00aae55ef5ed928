package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// A metadataReply is a Metadata response whose partitions are encoded straight from the cluster's
// metadata. As kmsg values they would take several times the memory, and most of the time.
type metadataReply struct {
	resp   *kmsg.MetadataResponse // all but the partitions
	topics []*meta.Topic          // for each of resp.Topics; nil where that has an error
	live   liveNodes
}

// estimateBytes is about how large the encoded topics are, so that the reply's buffer seldom has to grow.
func (r *metadataReply) estimateBytes() (bytes int) {
	const topicBytes, partitionBytes = 32, 28
	for _, topic := range r.topics {
		if topic != nil {
			bytes += topicBytes + len(topic.Partitions)*partitionBytes + metadataTextBytes(topic)
		}
	}
	return bytes
}

// metadataTextBytes is the size of a topic's name and its lists of replicas.
func metadataTextBytes(topic *meta.Topic) int {
	const replicaBytes = 8 // it is listed as a replica, and as in sync
	return len(topic.Name) + len(topic.Partitions)*len(topic.Partitions[0].Replicas)*replicaBytes
}

func (r *metadataReply) encode(reply *wire.Reply) error {
	resp := r.resp
	e := &encoder{Reply: reply, version: resp.Version, flexible: resp.IsFlexible()}
	e.Grow(r.estimateBytes())
	if e.version >= 3 {
		e.int32(resp.ThrottleMillis)
	}
	e.length(len(resp.Brokers))
	for _, broker := range resp.Brokers {
		e.int32(broker.NodeID)
		e.nullableText(&broker.Host)
		e.int32(broker.Port)
		if e.version >= 1 {
			e.nullableText(broker.Rack)
		}
		e.noTags()
	}
	if e.version >= 2 {
		e.nullableText(resp.ClusterID)
	}
	if e.version >= 1 {
		e.int32(resp.ControllerID)
	}
	e.length(len(resp.Topics))
	for i := range resp.Topics {
		r.encodeTopic(e, &resp.Topics[i], r.topics[i])
	}
	if e.version >= 8 && e.version <= 10 {
		e.int32(resp.AuthorizedOperations)
	}
	if e.version >= 13 {
		e.int16(resp.ErrorCode)
	}
	e.noTags()
	return nil
}

func (r *metadataReply) encodeTopic(e *encoder, answer *kmsg.MetadataResponseTopic, topic *meta.Topic) {
	e.int16(answer.ErrorCode)
	e.nullableText(answer.Topic)
	if e.version >= 10 {
		e.Bytes = append(e.Bytes, answer.TopicID[:]...)
	}
	if e.version >= 1 {
		e.bool(answer.IsInternal)
	}
	var partitions []meta.Partition
	if topic != nil {
		partitions = topic.Partitions
	}
	e.length(len(partitions))
	for i := range partitions {
		r.encodePartition(e, int32(i), &partitions[i])
	}
	if e.version >= 8 {
		e.int32(answer.AuthorizedOperations)
	}
	e.noTags()
}

func (r *metadataReply) encodePartition(e *encoder, index int32, p *meta.Partition) {
	leader, replicas, isr, offline := r.live.leader(p), p.Replicas, p.ISR, r.live.offline(p.Replicas)
	var code int16
	if e.version == 0 && len(offline) > 0 { // a client of v0 looks up every replica among the brokers
		replicas, isr = meta.Except(replicas, offline...), meta.Except(isr, offline...)
		code = kerr.ReplicaNotAvailable.Code
	}
	if leader == meta.NoLeader {
		code = kerr.LeaderNotAvailable.Code
	}
	e.int16(code)
	e.int32(index)
	e.int32(leader)
	if e.version >= 7 {
		e.int32(p.LeaderEpoch)
	}
	e.int32s(replicas)
	e.int32s(isr)
	if e.version >= 5 {
		e.int32s(offline)
	}
	e.noTags()
}
