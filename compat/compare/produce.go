package compare

import (
	"math"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var produce = kind{key: kmsg.Produce, weight: 130, changes: logs, generate: generateProduce, learn: learnProduce}

// Neither broker checks where a producer id came from, so both get the same made-up ids, and so the same
// bytes under the checksum.
const firstProducerID = 1_000_000

const firstProduceByID = 13

// A producer is what a partition has accepted from one producer id.
type producer struct {
	epoch        int16
	nextSequence int32
	batches      [][]byte
}

func unacknowledged(request kmsg.Request) bool {
	produce, ok := request.(*kmsg.ProduceRequest)
	return ok && produce.Acks == 0
}

func generateProduce(w *world, version int16) kmsg.Request {
	request := &kmsg.ProduceRequest{Version: version, Acks: mostly(w, oneOf[int16](w, -1, 1), 0, 0, 0, 2, -2), TimeoutMillis: timeoutMs}
	if len(w.topics) > 0 && w.chance(4) {
		// These can make Kafka throw an exception before it looks at any partition, so they are sent alone.
		t, odd := oneOf(w, w.topics...), oneOf(w, oddFramings...)
		w.note(odd.name)
		request.Topics = []kmsg.ProduceRequestTopic{produceTo(t, version)}
		request.Topics[0].Partitions = []kmsg.ProduceRequestTopicPartition{{Records: odd.encode(w, w.batch())}}
		return request
	}
	type target struct {
		name   string
		id     [16]byte
		number int32
	}
	var targets []target
	for _, t := range w.someTopics() {
		entry := produceTo(t, version)
		for _, number := range w.partitions(t) {
			entry.Partitions = append(entry.Partitions, kmsg.ProduceRequestTopicPartition{Partition: number})
			targets = append(targets, target{entry.Topic, entry.TopicID, number})
		}
		request.Topics = append(request.Topics, entry)
	}
	// Given two batches for one partition, Kafka can store one and report the other's error.
	repeats := len(targets) > len(distinct(targets))
	for _, entry := range request.Topics {
		for i := range entry.Partitions {
			p := &entry.Partitions[i]
			if repeats {
				b := w.batch()
				b.Attributes = 0
				p.Records = w.encode(b)
			} else {
				p.Records = w.records(w.find(entry.Topic, entry.TopicID), p.Partition)
			}
		}
	}
	return request
}

func produceTo(t *topic, version int16) kmsg.ProduceRequestTopic {
	if version >= firstProduceByID {
		return kmsg.ProduceRequestTopic{TopicID: t.id}
	}
	return kmsg.ProduceRequestTopic{Topic: t.name}
}

// records returns what to produce to a partition. t is nil if there is no such topic.
func (w *world) records(t *topic, number int32) []byte {
	b := w.batch()
	if t != nil && b.Attributes == zstd {
		w.holdsZstd[t.name] = true
	}
	if w.chance(45) {
		b.ProducerID = firstProducerID + w.rand.Int64N(2)
		known := t.at(number).producers[b.ProducerID]
		if known != nil && w.chance(20) {
			w.note("sent before")
			return oneOf(w, known.batches[max(0, len(known.batches)-7):]...)
		}
		b.ProducerEpoch, b.FirstSequence = w.sequence(known)
	}
	if w.chance(14) {
		return w.damage(b, t)
	}
	return w.encode(b)
}

// sequence returns the epoch and first sequence of a producer's next batch.
func (w *world) sequence(known *producer) (int16, int32) {
	if known == nil {
		return oneOf[int16](w, 0, 0, 4), oneOf[int32](w, 0, 0, 0, 0, 57, math.MaxInt32-1)
	}
	epoch, next := known.epoch, known.nextSequence
	switch w.rand.IntN(16) {
	case 0:
		return epoch + 1, 0
	case 1:
		return oneOf(w, epoch+1, max(epoch-1, 0)), next
	case 2:
		return epoch, oneOf(w, next+1, next-1, 0, -1)
	default:
		return epoch, next
	}
}

func learnProduce(w *world, x *exchange) {
	request, answer := x.request.(*kmsg.ProduceRequest), x.kafka.(*kmsg.ProduceResponse)
	for _, sent := range request.Topics {
		for _, records := range sent.Partitions {
			if p := written(answer, sent.Topic, sent.TopicID, records.Partition); p != nil && p.ErrorCode == 0 {
				w.find(sent.Topic, sent.TopicID).at(records.Partition).append(records.Records)
			}
		}
	}
}

// written returns one partition's part of the answer, or nil.
func written(answer *kmsg.ProduceResponse, name string, id [16]byte, number int32) *kmsg.ProduceResponseTopicPartition {
	for _, t := range answer.Topics {
		for i, p := range t.Partitions {
			if t.Topic == name && t.TopicID == id && p.Partition == number {
				return &t.Partitions[i]
			}
		}
	}
	return nil
}

func (p *partition) append(records []byte) {
	var b kmsg.RecordBatch
	if b.ReadFrom(records) != nil {
		return
	}
	known := p.producers[b.ProducerID]
	if known == nil {
		known = &producer{}
	}
	for _, earlier := range known.batches {
		if string(earlier) == string(records) {
			return
		}
	}
	p.batchSizes = append(p.batchSizes, int32(len(records)))
	if b.ProducerID >= 0 && b.ProducerEpoch >= 0 {
		known.epoch, known.nextSequence = b.ProducerEpoch, (b.FirstSequence+b.NumRecords)&math.MaxInt32
		known.batches = append(known.batches, records)
		p.producers[b.ProducerID] = known
	}
}
