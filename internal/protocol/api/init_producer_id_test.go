package api_test

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestANewProducerFencesTheOldAndAbortsItsTransaction(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, old *nodetest.Producer) {
		succeed(t, old.Write("t", 0, "x"))
		p := n.Producer("a", old.Version2)
		wantCommitted(t, n, 0)
		succeed(t, p.Write("t", 0, "a"))
		wantCode(t, "produce", old.Produce("t", 0, "x"), kerr.InvalidProducerEpoch)
		wantCode(t, "produce elsewhere", old.Produce("t", 1, "x"), kerr.InvalidProducerEpoch)
		wantCode(t, "abort", old.End(false), kerr.ProducerFenced)
		wantCode(t, "init", old.Init(), kerr.ProducerFenced)
		succeed(t, p.End(true))
		wantCommitted(t, n, 0, "a")
	})
}

func TestInitProducerIDRefusals(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		p := n.Producer("a", false)
		for name, c := range map[string]struct {
			change func(*kmsg.InitProducerIDRequest)
			want   *kerr.Error
		}{
			"an empty id": {func(r *kmsg.InitProducerIDRequest) { r.TransactionalID = new("") }, kerr.InvalidRequest},
			"a long id": {
				func(r *kmsg.InitProducerIDRequest) { r.TransactionalID = new(strings.Repeat("x", 1025)) }, kerr.InvalidRequest,
			},
			"a long timeout": {
				func(r *kmsg.InitProducerIDRequest) { r.TransactionTimeoutMillis = 900_001 }, kerr.InvalidTransactionTimeout,
			},
			"half an identity": {func(r *kmsg.InitProducerIDRequest) { r.ProducerEpoch = -1 }, kerr.InvalidRequest},
			"fenced at v3":     {func(r *kmsg.InitProducerIDRequest) { r.Version, r.ProducerEpoch = 3, 9 }, kerr.InvalidProducerEpoch},
		} {
			req := &kmsg.InitProducerIDRequest{Version: 5, TransactionalID: new("a"), TransactionTimeoutMillis: 1000, ProducerID: p.ID}
			c.change(req)
			got := n.Do(req).(*kmsg.InitProducerIDResponse)
			wantCode(t, name, got.ErrorCode, c.want)
			if got.ProducerID != -1 || got.ProducerEpoch != -1 {
				t.Errorf("%s: got %+v", name, got)
			}
		}
		for version := range int16(6) {
			req := &kmsg.InitProducerIDRequest{
				Version: version, TransactionalID: new("a"), TransactionTimeoutMillis: 1000, ProducerID: -1, ProducerEpoch: -1,
			}
			if got := n.Do(req).(*kmsg.InitProducerIDResponse); got.ProducerID != p.ID || got.ProducerEpoch != version+1 {
				t.Errorf("v%d: got %+v", version, got)
			}
		}
	})
}
