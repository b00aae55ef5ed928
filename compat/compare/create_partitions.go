package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var createPartitions = kind{key: kmsg.CreatePartitions, weight: 8, changes: metadata, generate: generateCreatePartitions}

func generateCreatePartitions(w *world, version int16) kmsg.Request {
	request := &kmsg.CreatePartitionsRequest{Version: version, TimeoutMillis: timeoutMs, ValidateOnly: w.chance(30)}
	for _, t := range w.someTopics() {
		more := oneOf[int32](w, 1, 1, 1, 2, 0, -1)
		entry := kmsg.CreatePartitionsRequestTopic{Topic: t.name, Count: mostly(w, int32(len(t.partitions))+more, 0, -1)}
		if w.chance(30) {
			entry.Assignment = []kmsg.CreatePartitionsRequestTopicAssignment{}
			for range mostly(w, more, 0, more+1) {
				entry.Assignment = append(entry.Assignment, kmsg.CreatePartitionsRequestTopicAssignment{Replicas: w.replicas()})
			}
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
