package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var txnOffsetCommit = kind{key: kmsg.TxnOffsetCommit, weight: 22, changes: logs, generate: generateTxnOffsetCommit}

const firstVersion2OffsetCommit = 5

func generateTxnOffsetCommit(w *world, version int16) kmsg.Request {
	t, plain := w.claimant(version >= firstVersion2OffsetCommit), generateOffsetCommit(w, version).(*kmsg.OffsetCommitRequest)
	request := &kmsg.TxnOffsetCommitRequest{
		Version: version, TransactionalID: t.name, ProducerID: t.id, ProducerEpoch: t.epoch,
		Group: plain.Group, Generation: plain.Generation, MemberID: plain.MemberID, InstanceID: plain.InstanceID,
	}
	if t.group != "" && w.chance(80) {
		request.Group, request.Generation, request.MemberID, request.InstanceID = t.group, -1, "", nil
	}
	for _, topic := range plain.Topics {
		entry := kmsg.TxnOffsetCommitRequestTopic{Topic: topic.Topic, TopicID: topic.TopicID}
		for _, p := range topic.Partitions {
			entry.Partitions = append(entry.Partitions, kmsg.TxnOffsetCommitRequestTopicPartition{
				Partition: p.Partition, Offset: p.Offset, LeaderEpoch: p.LeaderEpoch, Metadata: p.Metadata,
			})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
