package compare

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var describeTransactions = kind{
	key: kmsg.DescribeTransactions, weight: 3, generate: generateDescribeTransactions,
	learn: learnTransactions, normalize: normalizeDescribeTransactions,
}

func generateDescribeTransactions(w *world, version int16) kmsg.Request {
	return &kmsg.DescribeTransactionsRequest{Version: version, TransactionalIDs: several(w, w.transactionalID)}
}

func (w *world) describeAllTransactions() kmsg.Request {
	request := &kmsg.DescribeTransactionsRequest{}
	for _, t := range w.transactors {
		request.TransactionalIDs = append(request.TransactionalIDs, t.name)
	}
	return request
}

// learnTransactions leaves out the offsets topic. Its partitions depend on the groups' names, which do not
// follow from the seed.
func learnTransactions(w *world, x *exchange) {
	normalizeDescribeTransactions(w, nil, nil, x.kafka)
	for _, d := range x.kafka.(*kmsg.DescribeTransactionsResponse).TransactionStates {
		if t := w.findTransactor(d.TransactionalID); t != nil && d.ErrorCode == 0 {
			t.id, t.epoch, t.open = d.ProducerID, d.ProducerEpoch, d.State == "Ongoing"
			t.topics = slices.DeleteFunc(slices.Clone(d.Topics), func(added addedTopic) bool {
				return w.find(added.Topic, [16]byte{}) == nil
			})
		}
	}
}

type addedTopic = kmsg.DescribeTransactionsResponseTransactionStateTopic

func normalizeDescribeTransactions(_ *world, _ *peer, _ kmsg.Request, answer kmsg.Response) {
	for _, d := range answer.(*kmsg.DescribeTransactionsResponse).TransactionStates {
		slices.SortFunc(d.Topics, func(a, b addedTopic) int { return cmp.Compare(a.Topic, b.Topic) })
		for _, topic := range d.Topics {
			slices.Sort(topic.Partitions)
		}
	}
}
