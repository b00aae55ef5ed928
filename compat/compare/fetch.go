package compare

import (
	"cmp"
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var fetch = kind{key: kmsg.Fetch, weight: 110, generate: generateFetch, learn: learnFetch}

const (
	ampleBytes = 8 << 20

	firstFetchWithSessions = 7
	firstFetchWithZstd     = 10
	firstFetchByID         = 13

	openingEpoch = 0
	closingEpoch = -1
)

// A session is a fetch session that Kafka opened.
type session struct {
	id, nextEpoch int32
	version       int16
}

func generateFetch(w *world, version int16) kmsg.Request {
	request := kmsg.NewPtrFetchRequest()
	request.Version, request.SessionEpoch, request.ReplicaID = version, closingEpoch, -1
	request.IsolationLevel = int8(w.rand.IntN(2))
	request.MinBytes = oneOf[int32](w, 0, 1, 1, -1, ampleBytes)
	request.MaxWaitMillis = mostly[int32](w, 0, 5, -1)
	request.Rack = mostly(w, "", "rack")
	if version >= firstFetchWithSessions && w.chance(55) {
		w.joinSession(request)
	}
	topics := w.someTopics()
	if request.SessionEpoch > 0 && w.chance(40) {
		topics = nil
	}
	request.MaxBytes = oneOf[int32](w, ampleBytes, ampleBytes, ampleBytes, 1, 0)
	// Other limits are used only if both brokers' batches have the same sizes. A session may later include
	// any topic.
	sizesDiffer := func(t *topic) bool {
		return request.SessionEpoch != closingEpoch || w.recompressed[t.name] || request.Version < firstFetchWithZstd && w.holdsZstd[t.name]
	}
	if request.SessionEpoch == closingEpoch && !slices.ContainsFunc(topics, sizesDiffer) && w.chance(50) {
		request.MaxBytes = w.rand.Int32N(600)
	}
	for _, t := range topics {
		entry := kmsg.FetchRequestTopic{Topic: t.name, TopicID: t.fetchID()}
		for _, number := range w.partitions(t) {
			entry.Partitions = append(entry.Partitions, w.fetchPartition(t, number, sizesDiffer(t)))
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}

// fetchID returns a topic id that is never zero, since on zero Kafka throws an exception halfway through
// updating a session.
func (t *topic) fetchID() [16]byte { return cmp.Or(t.id, [16]byte{0xab, 4}) }

func (w *world) fetchPartition(t *topic, number int32, sizesDiffer bool) kmsg.FetchRequestTopicPartition {
	p := kmsg.NewFetchRequestTopicPartition()
	p.Partition, p.FetchOffset, p.CurrentLeaderEpoch = number, w.offset(t.at(number)), w.leaderEpoch()
	p.LastFetchedEpoch = mostly[int32](w, -1, 0, 0, 3)
	p.PartitionMaxBytes = mostly[int32](w, ampleBytes, 0, 1) // Kafka throws on a negative one
	if sizes := t.at(number).batchSizes; len(sizes) > 0 && !sizesDiffer && w.chance(60) {
		// Choose a limit at or near the end of a batch, for a fetch from the start of the log.
		p.PartitionMaxBytes = oneOf[int32](w, -1, 0, 0, 1, 70)
		for _, size := range sizes[:1+w.rand.IntN(len(sizes))] {
			p.PartitionMaxBytes += size
		}
	}
	return p
}

func (w *world) joinSession(request *kmsg.FetchRequest) {
	if len(w.sessions) == 0 || w.chance(15) {
		request.SessionEpoch = mostly[int32](w, openingEpoch, 1)
		request.SessionID = mostly[int32](w, 0, 0x7eadbeef)
		return
	}
	s := oneOf(w, w.sessions[max(0, len(w.sessions)-2):]...)
	request.SessionID = s.id
	request.SessionEpoch = mostly(w, s.nextEpoch, s.nextEpoch+1, s.nextEpoch-1, openingEpoch, closingEpoch, -2)
	if (request.Version >= firstFetchByID) != (s.version >= firstFetchByID) && w.chance(85) {
		request.Version = s.version
	}
	if w.chance(20) {
		request.ForgottenTopics = several(w, func() kmsg.FetchRequestForgottenTopic {
			t := w.topic()
			return kmsg.FetchRequestForgottenTopic{Topic: t.name, TopicID: t.fetchID(), Partitions: w.partitions(t)}
		})
	}
}

func learnFetch(w *world, x *exchange) {
	request := x.request.(*kmsg.FetchRequest)
	kafka, pawl, _ := answers[*kmsg.FetchResponse](x)
	if kafka.SessionID == 0 {
		return
	}
	if request.SessionEpoch == openingEpoch {
		w.ids.pair(kafka.SessionID, pawl.SessionID)
		w.sessions = append(w.sessions, &session{id: kafka.SessionID, version: request.Version})
	}
	for _, s := range w.sessions {
		if s.id == kafka.SessionID {
			s.nextEpoch = request.SessionEpoch + 1
		}
	}
}

// closeSessions keeps a long run from filling the brokers' caches.
func (e *episode) closeSessions() (err error) {
	for _, s := range e.world.sessions {
		_, failure := e.send(&fetch, &kmsg.FetchRequest{
			Version: firstFetchWithSessions, ReplicaID: -1, SessionID: s.id, SessionEpoch: closingEpoch,
		})
		err = errors.Join(err, failure)
	}
	return err
}

func (w *world) fetchEverything() kmsg.Request {
	request := kmsg.NewPtrFetchRequest()
	request.Version, request.SessionEpoch, request.ReplicaID, request.MaxBytes = 12, closingEpoch, -1, ampleBytes
	for _, t := range w.topics {
		entry := kmsg.FetchRequestTopic{Topic: t.name}
		for number, known := range t.partitions {
			p := kmsg.NewFetchRequestTopicPartition()
			p.Partition, p.FetchOffset, p.PartitionMaxBytes = int32(number), known.start, ampleBytes
			entry.Partitions = append(entry.Partitions, p)
		}
		request.Topics = append(request.Topics, entry)
	}
	return request
}
