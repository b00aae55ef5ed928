package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestEndTxnAtEveryVersionIsVisibleAtOnceAndMayBeRetried(t *testing.T) {
	for version := range int16(6) {
		onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
			p := n.Producer("a", version == 5)
			succeed(t, p.Write("t", 0, "x"), p.End(false), p.Write("t", 0, "a"), p.Write("t", 1, "b"))
			req := p.EndRequest(true)
			req.Version = version
			for range 2 {
				got := n.Do(req).(*kmsg.EndTxnResponse)
				succeed(t, got.ErrorCode)
				if p.Version2 && (got.ProducerID != p.ID || got.ProducerEpoch != p.Epoch+1) {
					t.Errorf("got %+v", got)
				}
				wantCommitted(t, n, 0, "a")
				wantCommitted(t, n, 1, "b")
			}
			req.Commit = false
			wantCode(t, "the other way", n.Do(req).(*kmsg.EndTxnResponse).ErrorCode, kerr.InvalidTxnState)
			req.ProducerEpoch = 9
			fenced := map[bool]*kerr.Error{true: kerr.ProducerFenced, false: kerr.InvalidProducerEpoch}[version >= 2]
			wantCode(t, "another epoch", n.Do(req).(*kmsg.EndTxnResponse).ErrorCode, fenced)
		})
	}
}

func TestLateRequestsDoNotTouchTheNextTransaction(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		p := n.Producer("a", true)
		succeed(t, p.Write("t", 0, "a"))
		late := *p
		succeed(t, p.End(true), p.Write("t", 0, "x"))
		wantCode(t, "commit", late.End(true), kerr.ProducerFenced)
		wantCode(t, "produce", late.Produce("t", 0, "x"), kerr.InvalidProducerEpoch)
		wantTxnState(t, n, "Ongoing")
		succeed(t, p.End(false))
		wantCommitted(t, n, 0, "a")
	})
}

func TestAReplacedProducerIsNotToldThatItCommitted(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		replaced, successor := n.Producer("a", true), n.Producer("a", false)
		succeed(t, successor.Write("t", 0, "a"), successor.End(true))
		wantCode(t, "commit", replaced.End(true), kerr.ProducerFenced)
		replaced.TransactionalID = "b" // the partition knows better, so no coordinator is asked
		wantCode(t, "produce", replaced.Produce("t", 0, "x"), kerr.InvalidProducerEpoch)
		wantCommitted(t, n, 0, "a")
	})
}
