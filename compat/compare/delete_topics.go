package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var deleteTopics = kind{key: kmsg.DeleteTopics, weight: 8, changes: metadata, generate: generateDeleteTopics}

func generateDeleteTopics(w *world, version int16) kmsg.Request {
	request := &kmsg.DeleteTopicsRequest{Version: version, TimeoutMillis: timeoutMs}
	for _, t := range w.someTopics() {
		if w.chance(35) {
			t = &topic{name: w.name(), id: [16]byte{0xab, 3}}
		}
		request.TopicNames = append(request.TopicNames, t.name)
		byName, byID := kmsg.DeleteTopicsRequestTopic{Topic: &t.name}, kmsg.DeleteTopicsRequestTopic{TopicID: t.id}
		byBoth := kmsg.DeleteTopicsRequestTopic{Topic: &t.name, TopicID: t.id}
		request.Topics = append(request.Topics, mostly(w, oneOf(w, byName, byID), byBoth, kmsg.DeleteTopicsRequestTopic{}))
	}
	return request
}

func (p *peer) deleteAllTopics() error {
	cluster, err := ask[*kmsg.MetadataResponse](p, allTopics())
	if err != nil {
		return err
	}
	request := &kmsg.DeleteTopicsRequest{Version: 1, TimeoutMillis: timeoutMs}
	for _, t := range cluster.Topics {
		if *t.Topic != barrierTopic && !t.IsInternal {
			request.TopicNames = append(request.TopicNames, *t.Topic)
		}
	}
	_, err = ask[*kmsg.DeleteTopicsResponse](p, request)
	return err
}
