package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// txnProduce is Produce from a producer with a transactional id.
var txnProduce = kind{key: kmsg.Produce, weight: 42, changes: logs, generate: generateTxnProduce, learn: learnProduce}

const firstVersion2Produce = 12

func generateTxnProduce(w *world, version int16) kmsg.Request {
	t := w.claimant(version >= firstVersion2Produce)
	request := &kmsg.ProduceRequest{Version: version, TransactionID: &t.name, Acks: oneOf[int16](w, -1, -1, 1), TimeoutMillis: timeoutMs}
	if w.chance(3) {
		request.TransactionID = nil
	}
	var written []*topic
	for range oneOf(w, 1, 1, 2) {
		target, number := w.txnTarget(t)
		if len(written) > 0 && (target.name == written[0].name || target.id == written[0].id) {
			break
		}
		entry := produceTo(target, version)
		entry.Partitions = []kmsg.ProduceRequestTopicPartition{
			{Partition: number, Records: w.txnRecords(t, w.find(entry.Topic, entry.TopicID).at(number))},
		}
		request.Topics, written = append(request.Topics, entry), append(written, target)
	}
	return request
}

// txnRecords avoids a quirk of Kafka's. Until a transaction has a record in a partition, Kafka remembers the
// lowest sequence number that it was sent, even in a batch that it did not store, and refuses all higher
// ones.
func (w *world) txnRecords(t transactor, p *partition) []byte {
	b := w.batch()
	if b.Attributes == zstd {
		b.Attributes = 0
	}
	b.Attributes |= transactionalBit
	b.ProducerID, b.ProducerEpoch, b.FirstSequence = t.id, t.epoch, 0
	known := p.producers[t.id]
	if known != nil && known.epoch == t.epoch {
		b.FirstSequence = known.nextSequence
	}
	i := slices.IndexFunc(w.transactors, func(owner *transactor) bool { return owner.id == t.id })
	open := i >= 0 && known != nil && known.epoch == t.epoch && w.transactors[i].wrote[p]
	switch {
	case i >= 0 && t.epoch > w.transactors[i].epoch:
		b.FirstSequence = 1 << 20
	case open && w.chance(15):
		w.note("sent before")
		return known.batches[len(known.batches)-1]
	case open && w.chance(15):
		w.note("outside the transaction")
		b.Attributes &^= transactionalBit
	case known != nil && w.chance(8):
		w.note("a gap in the sequence")
		b.FirstSequence++
	}
	return w.encode(b)
}

// txnProducers is DescribeProducers, from which an episode learns where transactions have records.
var txnProducers = kind{key: kmsg.DescribeProducers, learn: func(w *world, x *exchange) {
	for _, t := range w.transactors {
		t.wrote = map[*partition]bool{}
		for _, topic := range x.kafka.(*kmsg.DescribeProducersResponse).Topics {
			for _, p := range topic.Partitions {
				for _, active := range p.ActiveProducers {
					if active.ProducerID == t.id && active.CurrentTxnStartOffset >= 0 {
						t.wrote[w.find(topic.Topic, [16]byte{}).at(p.Partition)] = true
					}
				}
			}
		}
	}
}}
