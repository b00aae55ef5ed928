package compare

import (
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var offsetCommit = kind{key: kmsg.OffsetCommit, weight: 22, generate: generateOffsetCommit}

const maxOffsetMetadata = 4096

func generateOffsetCommit(w *world, version int16) kmsg.Request {
	g := w.group()
	c := w.caller(g)
	if len(g.members) == 0 && w.chance(70) || w.chance(5) {
		c = caller{generation: -1}
	}
	request := &kmsg.OffsetCommitRequest{
		Version: version, Group: g.name, MemberID: c.id, InstanceID: c.instance, Generation: c.generation,
		RetentionTimeMillis: mostly[int64](w, -1, 86_400_000, 0, -2),
	}
	excess := w.rand.IntN(2)
	if g.state == "" || g.state == dead {
		excess = 0 // Kafka would leave a partly created group behind
	}
	for _, t := range w.someTopics() {
		entry := kmsg.OffsetCommitRequestTopic{Topic: t.name, TopicID: t.id}
		for _, number := range w.partitions(t) {
			entry.Partitions = append(entry.Partitions, kmsg.OffsetCommitRequestTopicPartition{
				Partition: number, Offset: mostly(w, w.rand.Int64N(1000), -1, -5, 1<<63-1), LeaderEpoch: w.leaderEpoch(),
				Metadata: mostly(w, oneOf(w, nil, new(""), new("note")),
					new(strings.Repeat("é", maxOffsetMetadata+excess)), new(strings.Repeat("😀", maxOffsetMetadata/2+excess))),
			})
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
