package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var offsetForLeaderEpoch = kind{key: kmsg.OffsetForLeaderEpoch, weight: 10, generate: generateOffsetForLeaderEpoch}

func generateOffsetForLeaderEpoch(w *world, version int16) kmsg.Request {
	request := &kmsg.OffsetForLeaderEpochRequest{Version: version, ReplicaID: oneOf[int32](w, -1, -2)}
	for _, t := range w.someTopics() {
		entry := kmsg.OffsetForLeaderEpochRequestTopic{Topic: t.name}
		for _, number := range w.partitions(t) {
			entry.Partitions = append(entry.Partitions, kmsg.OffsetForLeaderEpochRequestTopicPartition{
				Partition: number, CurrentLeaderEpoch: w.leaderEpoch(), LeaderEpoch: oneOf[int32](w, 0, 0, 0, 1, -1, -2),
			})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
