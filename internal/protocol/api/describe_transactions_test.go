package api_test

import (
	"reflect"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestDescribeTransactionsAnswersEachIDOnce(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		succeed(t, p.Write("t", 2, "a"), p.Write("t", 0, "b"))
		want := []kmsg.DescribeTransactionsResponseTransactionState{
			{
				TransactionalID: "a", State: "Ongoing", TimeoutMillis: 60_000, StartTimestamp: time.Now().UnixMilli(), ProducerID: p.ID,
				Topics: []kmsg.DescribeTransactionsResponseTransactionStateTopic{{Topic: "t", Partitions: []int32{0, 2}}},
			},
			{TransactionalID: "b", ErrorCode: kerr.TransactionalIDNotFound.Code},
			{ErrorCode: kerr.InvalidRequest.Code},
		}
		got := n.Do(&kmsg.DescribeTransactionsRequest{TransactionalIDs: []string{"a", "b", "a", ""}})
		if !reflect.DeepEqual(got.AppendTo(nil), (&kmsg.DescribeTransactionsResponse{TransactionStates: want}).AppendTo(nil)) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
