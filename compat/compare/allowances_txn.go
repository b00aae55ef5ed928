package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// allowOnlyAbortsInReach drops the aborted transactions that begin after the last record returned.
func allowOnlyAbortsInReach(_ *world, x *exchange) bool {
	return eachFetched(x, func(kafka, pawl *kmsg.FetchResponseTopicPartition) bool {
		var last storedBatch
		batches, _ := wholeBatches(pawl.RecordBatches)
		if len(batches) > 0 && last.decode(batches[len(batches)-1]) != nil {
			return false
		}
		count := len(kafka.AbortedTransactions)
		kafka.AbortedTransactions = slices.DeleteFunc(kafka.AbortedTransactions, func(a kmsg.FetchResponseTopicPartitionAbortedTransaction) bool {
			return len(batches) == 0 && len(pawl.AbortedTransactions) == 0 || len(batches) > 0 && a.FirstOffset > last.FirstOffset+int64(last.LastOffsetDelta)
		})
		if count > 0 && len(batches) == 0 && len(pawl.AbortedTransactions) == 0 {
			kafka.AbortedTransactions = pawl.AbortedTransactions // null or empty goes by the room that was left
		}
		return len(kafka.AbortedTransactions) < count
	})
}

// allowReplacedStaysFenced covers Kafka's taking any EndTxn of the previous epoch
// for a retry, even when the last transaction did not raise the epoch.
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
