package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeProducers = kind{key: kmsg.DescribeProducers, weight: 8, generate: generateDescribeProducers}

func generateDescribeProducers(w *world, version int16) kmsg.Request {
	request := &kmsg.DescribeProducersRequest{Version: version}
	for _, t := range w.someTopics() {
		request.Topics = append(request.Topics, kmsg.DescribeProducersRequestTopic{Topic: t.name, Partitions: w.partitions(t)})
	}
	return request
}

func (w *world) describeAllProducers() kmsg.Request {
	request := &kmsg.DescribeProducersRequest{}
	for _, t := range w.topics {
		entry := kmsg.DescribeProducersRequestTopic{Topic: t.name}
		for number := range t.partitions {
			entry.Partitions = append(entry.Partitions, int32(number))
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
