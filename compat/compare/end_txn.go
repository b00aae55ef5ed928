package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var endTxn = kind{key: kmsg.EndTxn, weight: 22, changes: logs, generate: generateEndTxn, learn: learnEndTxn}

const firstVersion2EndTxn = 5

func generateEndTxn(w *world, version int16) kmsg.Request {
	t := w.claimant(version >= firstVersion2EndTxn)
	other := w.transactor(false)
	switch {
	case version < firstVersion2EndTxn:
	case other.keptEpoch && !other.open && other.epoch > 0 && w.chance(40):
		w.note("from a producer that was replaced")
		t = other
		t.epoch--
	case w.chance(20):
		w.note("sent before")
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
