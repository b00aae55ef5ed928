package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var addPartitionsToTxn = kind{key: kmsg.AddPartitionsToTxn, weight: 16, changes: logs, generate: generateAddPartitionsToTxn}

func generateAddPartitionsToTxn(w *world, version int16) kmsg.Request {
	t := w.claimant(false)
	request := &kmsg.AddPartitionsToTxnRequest{Version: version, TransactionalID: t.name, ProducerID: t.id, ProducerEpoch: t.epoch}
	for _, topic := range w.topicsToAdd() {
		request.Topics = append(request.Topics, kmsg.AddPartitionsToTxnRequestTopic(topic))
	}
	// Kafka processes a request's transactions concurrently, so none is named twice.
	for _, version2 := range []bool{false, true} {
		t := w.claimant(version2)
		if len(request.Transactions) == 0 || t.name != request.Transactions[0].TransactionalID && w.chance(40) {
			request.Transactions = append(request.Transactions, kmsg.AddPartitionsToTxnRequestTransaction{
				TransactionalID: t.name, ProducerID: t.id, ProducerEpoch: t.epoch, VerifyOnly: w.chance(30), Topics: w.topicsToAdd(),
			})
		}
	}
	return request
}

func (w *world) topicsToAdd() (topics []kmsg.AddPartitionsToTxnRequestTransactionTopic) {
	for _, t := range w.someTopics() {
		topics = append(topics, kmsg.AddPartitionsToTxnRequestTransactionTopic{Topic: t.name, Partitions: w.partitions(t)})
	}
	return topics
}
