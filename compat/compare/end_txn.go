package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var endTxn = kind{key: kmsg.EndTxn, weight: 18, changes: logs, generate: generateEndTxn, learn: learnEndTxn}

const firstVersion2EndTxn = 5

func generateEndTxn(w *world, version int16) kmsg.Request {
	t := w.claimant(version >= firstVersion2EndTxn)
	if version >= firstVersion2EndTxn && w.chance(20) {
		w.note("sent before, or by a producer that was replaced")
		t = w.transactor(w.chance(60))
		t.epoch = max(t.epoch-1, 0)
	}
	return &kmsg.EndTxnRequest{Version: version, TransactionalID: t.name, ProducerID: t.id, ProducerEpoch: t.epoch, Commit: w.chance(50)}
}

func learnEndTxn(w *world, x *exchange) {
	request := x.request.(*kmsg.EndTxnRequest)
	t, old := w.findTransactor(request.TransactionalID), request.Version < firstVersion2EndTxn
	if t != nil && x.kafka.(*kmsg.EndTxnResponse).ErrorCode == 0 && request.ProducerEpoch == t.epoch && (t.open || !old) {
		t.keptEpoch = old
	}
}
