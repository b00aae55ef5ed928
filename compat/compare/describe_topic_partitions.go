package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeTopicPartitions = kind{key: kmsg.DescribeTopicPartitions, weight: 8, generate: generateDescribeTopicPartitions}

func generateDescribeTopicPartitions(w *world, version int16) kmsg.Request {
	request := &kmsg.DescribeTopicPartitionsRequest{
		Version: version, ResponsePartitionLimit: mostly(w, oneOf[int32](w, 2000, 1, 2, 3), 0, -1),
	}
	at := w.topic()
	if w.chance(75) {
		for _, t := range append(w.someTopics(), mostly(w, at, w.topic())) {
			request.Topics = append(request.Topics, kmsg.DescribeTopicPartitionsRequestTopic{Topic: t.name})
		}
	}
	if w.chance(40) {
		request.Cursor = &kmsg.DescribeTopicPartitionsRequestCursor{Topic: at.name, Partition: w.partition(at)}
	}
	return request
}
