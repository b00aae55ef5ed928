package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var createTopics = kind{
	key: kmsg.CreateTopics, weight: 12, changes: metadata, generate: generateCreateTopics, normalize: normalizeCreateTopics,
}

func generateCreateTopics(w *world, version int16) kmsg.Request {
	return &kmsg.CreateTopicsRequest{
		Version: version, TimeoutMillis: timeoutMs, ValidateOnly: w.chance(20),
		Topics: several(w, w.newTopic),
	}
}

func (w *world) newTopic() kmsg.CreateTopicsRequestTopic {
	t := kmsg.CreateTopicsRequestTopic{
		Topic:             w.name(),
		NumPartitions:     mostly(w, 1+w.rand.Int32N(3), -1, -1, 0, -2),
		ReplicationFactor: mostly[int16](w, 1, -1, -1, 0, 2, -2),
	}
	if w.chance(2) {
		t.Topic = "__cluster_metadata"
	}
	if w.chance(15) {
		t.NumPartitions, t.ReplicationFactor = mostly[int32](w, -1, 1), mostly[int16](w, -1, 1)
		for number := range 1 + w.rand.Int32N(2) {
			t.ReplicaAssignment = append(t.ReplicaAssignment, kmsg.CreateTopicsRequestTopicReplicaAssignment{
				Partition: mostly(w, number, 0, 5, -1), Replicas: w.replicas(),
			})
		}
	}
	if w.chance(55) {
		t.Configs = several(w, func() kmsg.CreateTopicsRequestTopicConfig {
			name, value := w.setting(topicSettings)
			w.noteSetting(t.Topic, name)
			return kmsg.CreateTopicsRequestTopicConfig{Name: name, Value: value}
		})
	}
	return t
}

func (w *world) replicas() []int32 {
	return mostly(w, []int32{nodeID}, nil, []int32{2}, []int32{nodeID, nodeID}, []int32{nodeID, 2}, []int32{-1})
}

// normalizeCreateTopics hides the id of a topic that was only validated, since that id is never paired with
// the other broker's.
func normalizeCreateTopics(_ *world, _ *peer, request kmsg.Request, answer kmsg.Response) {
	topics := answer.(*kmsg.CreateTopicsResponse).Topics
	for i := range topics {
		if request.(*kmsg.CreateTopicsRequest).ValidateOnly && topics[i].TopicID != [16]byte{} {
			topics[i].TopicID = [16]byte{1}
		}
	}
}
