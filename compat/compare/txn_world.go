package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// txnTimeoutMs is the longest timeout that the brokers allow, so that no transaction times out during a run.
const txnTimeoutMs = 900_000

// A transactor is what an episode has learned of a transactional id from Kafka's answers.
type transactor struct {
	name      string
	version2  bool // it mostly follows KIP-890
	id        int64
	epoch     int16
	keptEpoch bool   // its last transaction was ended in the old protocol
	group     string // the last group that it added to a transaction
	open      bool
	topics    []kmsg.DescribeTransactionsResponseTransactionStateTopic // of its open transaction
	wrote     map[*partition]bool                                      // the partitions in which its open transaction has records
}

// transactor returns a copy of a random transactor, which now and then uses the other protocol version.
func (w *world) transactor(version2 bool) transactor {
	version2 = version2 != w.chance(8)
	return *oneOf(w, slices.DeleteFunc(slices.Clone(w.transactors), func(t *transactor) bool { return t.version2 != version2 })...)
}

// claimant returns the producer that a request claims to come from. Now and then its epoch or id is wrong.
func (w *world) claimant(version2 bool) transactor {
	t := w.transactor(version2)
	switch w.rand.IntN(30) {
	case 0, 1:
		t.epoch = max(t.epoch-1, 0)
	case 2:
		t.epoch = oneOf(w, t.epoch+1, max(t.epoch-2, 0), 1<<15-1)
	case 3:
		t.id = oneOf(w, firstProducerID, oneOf(w, w.transactors...).id)
	case 4:
		t.name = w.transactionalID()
	}
	return t
}

func (w *world) transactionalID() string {
	return oneOf(w, oneOf(w, w.transactors...).name, oneOf(w, w.transactors...).name, oneOf(w, w.groupPrefix+"absent", ""))
}

// txnTarget returns a partition to write to, which is often one of t's transaction.
func (w *world) txnTarget(t transactor) (*topic, int32) {
	if len(t.topics) > 0 && w.chance(70) {
		added := oneOf(w, t.topics...)
		if known := w.find(added.Topic, [16]byte{}); known != nil {
			return known, oneOf(w, added.Partitions...)
		}
	}
	target := w.topic()
	return target, w.partition(target)
}

// findTransactor returns nil for an id that cannot exist.
func (w *world) findTransactor(name string) *transactor {
	if i := slices.IndexFunc(w.transactors, func(t *transactor) bool { return t.name == name }); i >= 0 {
		return w.transactors[i]
	}
	return nil
}
