package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/txn"
	"github.com/pawlmq/pawl/internal/wire"
)

func (h *Handler) describeTransactions(call *wire.Request, req *kmsg.DescribeTransactionsRequest, resp *kmsg.DescribeTransactionsResponse) error {
	// An id is described once, or a small request could ask for a huge answer.
	described, limit := map[string]bool{}, replyLimit{call: call}
	for _, id := range req.TransactionalIDs {
		if described[id] {
			continue
		}
		described[id] = true
		var d txn.Description
		err := limit.admit(func() coordinator.Size { return h.Txns.DescribeSize(id) })
		if err == nil {
			d, err = h.Txns.Describe(id)
		}
		answer := kmsg.DescribeTransactionsResponseTransactionState{TransactionalID: id, ErrorCode: errcode.Of(err)}
		if err == nil {
			answer.State, answer.TimeoutMillis, answer.StartTimestamp = d.State.String(), d.TimeoutMs, d.StartedAt
			answer.ProducerID, answer.ProducerEpoch = d.ID, d.Epoch
			for _, topic := range d.Topics {
				answer.Topics = append(answer.Topics, kmsg.DescribeTransactionsResponseTransactionStateTopic(topic))
			}
		}
		resp.TransactionStates = append(resp.TransactionStates, answer)
	}
	return nil
}
