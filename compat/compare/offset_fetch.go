package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var offsetFetch = kind{key: kmsg.OffsetFetch, weight: 14, generate: generateOffsetFetch, failsFrom: 10}

func generateOffsetFetch(w *world, version int16) kmsg.Request {
	request := &kmsg.OffsetFetchRequest{Version: version, Group: w.group().name, RequireStable: w.chance(50)}
	if w.chance(75) {
		request.Topics = []kmsg.OffsetFetchRequestTopic{}
		for _, t := range w.someTopics() {
			request.Topics = append(request.Topics, kmsg.OffsetFetchRequestTopic{Topic: t.name, Partitions: w.partitions(t)})
		}
	}
	for _, name := range w.groupNames() {
		wanted := kmsg.OffsetFetchRequestGroup{
			Group: name, MemberID: mostly(w, nil, new("stranger")), MemberEpoch: mostly[int32](w, -1, 0, 5),
		}
		if w.chance(75) {
			wanted.Topics = []kmsg.OffsetFetchRequestGroupTopic{}
			for _, t := range w.someTopics() {
				wanted.Topics = append(wanted.Topics, kmsg.OffsetFetchRequestGroupTopic{
					Topic: t.name, TopicID: t.id, Partitions: w.partitions(t),
				})
			}
		}
		request.Groups = append(request.Groups, wanted)
	}
	return request
}
