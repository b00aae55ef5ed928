package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// allowOnlyAbortsInReach drops the aborted transactions that begin after the last record returned.
func allowOnlyAbortsInReach(_ *world, x *exchange) bool {
	return eachFetched(x, func(kafka, pawl *kmsg.FetchResponseTopicPartition) bool {
		count := len(kafka.AbortedTransactions)
		var last storedBatch
		switch batches, _ := wholeBatches(pawl.RecordBatches); {
		case len(batches) == 0 && count > len(pawl.AbortedTransactions):
			kafka.AbortedTransactions = pawl.AbortedTransactions // without records, a consumer needs none of them
		case len(batches) > 0 && last.decode(batches[len(batches)-1]) == nil:
			kafka.AbortedTransactions = slices.DeleteFunc(kafka.AbortedTransactions,
				func(a kmsg.FetchResponseTopicPartitionAbortedTransaction) bool {
					return a.FirstOffset > last.FirstOffset+int64(last.LastOffsetDelta)
				})
		}
		return len(kafka.AbortedTransactions) < count
	})
}

// allowReplacedStaysFenced covers the case where Kafka treats any EndTxn of the previous epoch as a retry,
// even though the last transaction did not bump the epoch.
func allowReplacedStaysFenced(w *world, x *exchange) bool {
	kafka, pawl, ok := answers[*kmsg.EndTxnResponse](x)
	request, _ := x.request.(*kmsg.EndTxnRequest)
	if !ok || request == nil || request.Version < firstVersion2EndTxn || pawl.ErrorCode != kerr.ProducerFenced.Code ||
		kafka.ErrorCode != 0 && kafka.ErrorCode != kerr.InvalidTxnState.Code {
		return false
	}
	t := w.findTransactor(request.TransactionalID)
	if t == nil || t.open || !t.keptEpoch || request.ProducerEpoch != t.epoch-1 {
		return false
	}
	*kafka = *pawl
	return true
}
