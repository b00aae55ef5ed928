package compare

import "github.com/twmb/franz-go/pkg/kmsg"

// initTransactions is InitProducerId with a transactional id.
var initTransactions = kind{key: kmsg.InitProducerID, weight: 12, changes: logs, generate: generateInitTransactions}

func generateInitTransactions(w *world, version int16) kmsg.Request {
	t := oneOf(w, w.transactors...)
	request := t.takeOver()
	request.Version = version
	request.TransactionTimeoutMillis = txnTimeoutMs - w.rand.Int32N(2)
	if w.chance(35) {
		request.TransactionTimeoutMillis = oneOf[int32](w, 0, -1, txnTimeoutMs+1)
	}
	switch {
	case w.chance(10):
		request.TransactionalID = new("")
	case w.chance(40):
	case t.open: // an outdated epoch would have Kafka abort the transaction, and Pawl not
		request.ProducerID, request.ProducerEpoch = mostly(w, t.id, firstProducerID, -1), t.epoch
	default:
		request.ProducerID = mostly(w, t.id, firstProducerID, -1)
		request.ProducerEpoch = oneOf(w, t.epoch, t.epoch, t.epoch-1, t.epoch-1, t.epoch-2, t.epoch+1)
	}
	return request
}

func (t *transactor) takeOver() *kmsg.InitProducerIDRequest {
	return &kmsg.InitProducerIDRequest{TransactionalID: &t.name, TransactionTimeoutMillis: txnTimeoutMs, ProducerID: -1, ProducerEpoch: -1}
}
