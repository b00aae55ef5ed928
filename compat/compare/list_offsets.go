package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var listOffsets = kind{key: kmsg.ListOffsets, weight: 45, generate: generateListOffsets, learn: learnLogEnds}

// The special timestamps. Those below maxTimestamp ask about tiered storage.
const (
	latest       = -1
	earliest     = -2
	maxTimestamp = -3
)

func generateListOffsets(w *world, version int16) kmsg.Request {
	request := &kmsg.ListOffsetsRequest{
		Version: version, ReplicaID: mostly[int32](w, -1, -2), IsolationLevel: int8(w.rand.IntN(2)), TimeoutMillis: timeoutMs,
	}
	for _, t := range w.someTopics() {
		entry := kmsg.ListOffsetsRequestTopic{Topic: t.name}
		for _, number := range w.partitions(t) {
			timestamp := mostly(w, oneOf(w, latest, earliest, maxTimestamp, w.searchTime(), w.searchTime()), -4, -5, -6, -7, 1<<63-1)
			entry.Partitions = append(entry.Partitions, kmsg.ListOffsetsRequestTopicPartition{
				Partition: number, CurrentLeaderEpoch: w.leaderEpoch(), Timestamp: timestamp,
			})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}

// logEnds asks where every partition ends.
func (w *world) logEnds() kmsg.Request {
	request := &kmsg.ListOffsetsRequest{Version: 1, ReplicaID: -1}
	for _, t := range w.topics {
		entry := kmsg.ListOffsetsRequestTopic{Topic: t.name}
		for number := range t.partitions {
			entry.Partitions = append(entry.Partitions, kmsg.ListOffsetsRequestTopicPartition{Partition: int32(number), Timestamp: latest})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}

// learnLogEnds does not need the request, since a log ends no earlier than any offset that is listed in it.
func learnLogEnds(w *world, x *exchange) {
	for _, t := range x.kafka.(*kmsg.ListOffsetsResponse).Topics {
		for _, listed := range t.Partitions {
			p := w.find(t.Topic, [16]byte{}).at(listed.Partition)
			p.end = max(p.end, listed.Offset)
		}
	}
}
