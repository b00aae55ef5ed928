package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestPartitionsAreAddedAllOrNone(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		p := n.Producer("a", false)
		got := n.Do(p.AddRequest("t", 0, 3)).(*kmsg.AddPartitionsToTxnResponse).Topics[0].Partitions
		wantCode(t, "known", got[0].ErrorCode, kerr.OperationNotAttempted)
		wantCode(t, "unknown", got[1].ErrorCode, kerr.UnknownTopicOrPartition)
		wantCode(t, "internal", p.Add("__transaction_state", 0), kerr.TopicAuthorizationFailed)
		wantTxnState(t, n, "Empty")
		for version, fenced := range []*kerr.Error{
			kerr.InvalidProducerEpoch, kerr.InvalidProducerEpoch, kerr.ProducerFenced, kerr.ProducerFenced,
		} {
			req := p.AddRequest("t", 1)
			req.Version = int16(version)
			succeed(t, n.Do(req).(*kmsg.AddPartitionsToTxnResponse).Topics[0].Partitions[0].ErrorCode, p.Produce("t", 1, "a"), p.End(true))
			req.ProducerEpoch++
			wantCode(t, "another epoch", n.Do(req).(*kmsg.AddPartitionsToTxnResponse).Topics[0].Partitions[0].ErrorCode, fenced)
		}
	})
}

func TestBrokersAddAndVerifySeveralTransactionsAtOnce(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		of := func(p *nodetest.Producer, verify bool, partitions ...int32) kmsg.AddPartitionsToTxnRequestTransaction {
			return kmsg.AddPartitionsToTxnRequestTransaction{
				TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch, VerifyOnly: verify,
				Topics: []kmsg.AddPartitionsToTxnRequestTransactionTopic{{Topic: "t", Partitions: partitions}},
			}
		}
		for _, version := range []int16{4, 5} {
			a, b := n.Producer("a", false), n.Producer("b", false)
			succeed(t, b.Add("t", 1))
			got := n.Do(&kmsg.AddPartitionsToTxnRequest{
				Version: version, Transactions: []kmsg.AddPartitionsToTxnRequestTransaction{of(a, false, 0), of(b, true, 0, 1)},
			}).(*kmsg.AddPartitionsToTxnResponse).Transactions
			succeed(t, got[0].Topics[0].Partitions[0].ErrorCode, got[1].Topics[0].Partitions[1].ErrorCode, a.Produce("t", 0, "a"))
			wantCode(t, "not added", got[1].Topics[0].Partitions[0].ErrorCode, kerr.TransactionAbortable)
		}
	})
}

func TestARefusedAddAnswersEachPartitionOnce(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		req := n.Producer("a", false).AddRequest("t", 0, 0, -1)
		req.Topics = append(req.Topics, kmsg.AddPartitionsToTxnRequestTopic{Topic: "t", Partitions: []int32{0}})
		if got := n.Do(req).(*kmsg.AddPartitionsToTxnResponse).Topics; len(got) != 1 || len(got[0].Partitions) != 2 {
			t.Errorf("got %+v", got)
		}
	})
}
