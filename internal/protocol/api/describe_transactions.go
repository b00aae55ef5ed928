package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) describeTransactions(
	call *wire.Request, req *kmsg.DescribeTransactionsRequest, resp *kmsg.DescribeTransactionsResponse, done func(),
) error {
	ids, limit := distinct(req.TransactionalIDs), replyLimit{call: call}
	resp.TransactionStates = make([]kmsg.DescribeTransactionsResponseTransactionState, len(ids))
	fanOut(len(ids), func(i int, ended func()) {
		described := func(d txn.Description, err error) {
			answer := &resp.TransactionStates[i]
			answer.TransactionalID, answer.ErrorCode = ids[i], errcode.Of(err)
			if err == nil {
				answer.State, answer.TimeoutMillis, answer.StartTimestamp = d.State.String(), d.TimeoutMs, d.StartedAt
				answer.ProducerID, answer.ProducerEpoch = d.ID, d.Epoch
				for _, topic := range d.Topics {
					answer.Topics = append(answer.Topics, kmsg.DescribeTransactionsResponseTransactionStateTopic(topic))
				}
			}
			ended()
		}
		if err := limit.admit(func() coordinator.Size { return h.Txns.DescribeSize(ids[i]) }); err != nil {
			described(txn.Description{}, err)
			return
		}
		h.Txns.Describe(ids[i], described)
	}, done)
	return nil
}
