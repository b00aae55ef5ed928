package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var deleteRecords = kind{key: kmsg.DeleteRecords, weight: 10, changes: logs, generate: generateDeleteRecords, learn: learnDeleteRecords}

func generateDeleteRecords(w *world, version int16) kmsg.Request {
	request := &kmsg.DeleteRecordsRequest{Version: version, TimeoutMillis: mostly(w, timeoutMs, 0)}
	for _, t := range w.someTopics() {
		entry := kmsg.DeleteRecordsRequestTopic{Topic: t.name}
		for _, number := range w.partitions(t) {
			entry.Partitions = append(entry.Partitions, kmsg.DeleteRecordsRequestTopicPartition{
				Partition: number, Offset: w.offset(t.at(number)),
			})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}

func learnDeleteRecords(w *world, x *exchange) {
	for _, t := range x.kafka.(*kmsg.DeleteRecordsResponse).Topics {
		for _, deleted := range t.Partitions {
			p := w.find(t.Topic, [16]byte{}).at(deleted.Partition)
			p.start = max(p.start, deleted.LowWatermark)
		}
	}
}
