package compare

import (
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var listTransactions = kind{
	key: kmsg.ListTransactions, weight: 10, generate: generateListTransactions, normalize: normalizeListTransactions, failsFrom: 2,
}

func generateListTransactions(w *world, version int16) kmsg.Request {
	request := &kmsg.ListTransactionsRequest{
		Version:                version,
		DurationFilterMillis:   oneOf[int64](w, -1, -1, -1, -2, 86_400_000, 1<<62), // none is near a transaction's age
		TransactionalIDPattern: oneOf(w, nil, nil, new(""), new(".*-a"), new("a"), new(".*-(b|é.)"), new("("), new("*")),
	}
	if w.chance(50) {
		request.StateFilters = several(w, func() string {
			return oneOf(w, "Empty", "Ongoing", "Ongoing", "CompleteCommit",
				"CompleteAbort", "PrepareCommit", "PrepareEpochFence", "Dead", "ongoing", "")
		})
	}
	if w.chance(30) {
		request.ProducerIDFilters = several(w, func() int64 { return mostly(w, oneOf(w, w.transactors...).id, -1) })
	}
	return request
}

// normalizeListTransactions drops the ids of other episodes.
func normalizeListTransactions(w *world, _ *peer, _ kmsg.Request, answer kmsg.Response) {
	listed := answer.(*kmsg.ListTransactionsResponse)
	slices.Sort(listed.UnknownStateFilters)
	listed.TransactionStates = append([]kmsg.ListTransactionsResponseTransactionState(nil),
		slices.DeleteFunc(listed.TransactionStates, func(t kmsg.ListTransactionsResponseTransactionState) bool {
			return !strings.HasPrefix(t.TransactionalID, w.groupPrefix)
		})...)
}
