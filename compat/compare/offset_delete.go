package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var offsetDelete = kind{key: kmsg.OffsetDelete, weight: 6, generate: generateOffsetDelete}

func generateOffsetDelete(w *world, version int16) kmsg.Request {
	request := &kmsg.OffsetDeleteRequest{Version: version, Group: w.group().name}
	for _, t := range w.someTopics() {
		entry := kmsg.OffsetDeleteRequestTopic{Topic: t.name}
		for _, number := range w.partitions(t) {
			entry.Partitions = append(entry.Partitions, kmsg.OffsetDeleteRequestTopicPartition{Partition: number})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
