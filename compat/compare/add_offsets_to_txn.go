package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var addOffsetsToTxn = kind{
	key: kmsg.AddOffsetsToTxn, weight: 6, changes: logs, generate: generateAddOffsetsToTxn, learn: learnAddOffsetsToTxn,
}

func generateAddOffsetsToTxn(w *world, version int16) kmsg.Request {
	t := w.claimant(false)
	if w.chance(20) {
		t.epoch++
	}
	return &kmsg.AddOffsetsToTxnRequest{
		Version: version, TransactionalID: t.name, ProducerID: t.id, ProducerEpoch: t.epoch, Group: w.group().name,
	}
}

func learnAddOffsetsToTxn(w *world, x *exchange) {
	request := x.request.(*kmsg.AddOffsetsToTxnRequest)
	if t := w.findTransactor(request.TransactionalID); t != nil && x.kafka.(*kmsg.AddOffsetsToTxnResponse).ErrorCode == 0 {
		t.group = request.Group
	}
}
