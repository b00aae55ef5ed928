package api_test

import (
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestListTransactionsFilters(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		type request = kmsg.ListTransactionsRequest
		list := func(req request) (ids []string, resp *kmsg.ListTransactionsResponse) {
			resp = n.Do(&req).(*kmsg.ListTransactionsResponse)
			for _, listed := range resp.TransactionStates {
				ids = append(ids, listed.TransactionalID)
			}
			return ids, resp
		}
		a, ab, c := n.Producer("a", true), n.Producer("ab", true), n.Producer("c", true)
		succeed(t, a.Write("t", 0, "a"), c.Write("t", 0, "c"), c.End(true))
		time.Sleep(time.Second)
		succeed(t, ab.Write("t", 0, "b"))
		for want, req := range map[string]request{
			"a ab c": {},
			"c":      {StateFilters: []string{"CompleteCommit", "Dead"}},
			"ab c":   {ProducerIDFilters: []int64{c.ID, ab.ID}},
			"a c":    {Version: 1, DurationFilterMillis: 999},
			"a ab":   {Version: 2, DurationFilterMillis: -1, TransactionalIDPattern: new("a|ab")},
			"":       {Version: 2, DurationFilterMillis: -1, TransactionalIDPattern: new("b")},
		} {
			got, _ := list(req)
			wantValues(t, got, strings.Fields(want)...)
		}
		got, resp := list(request{StateFilters: []string{"ongoing", "ongoing"}})
		wantValues(t, got)
		wantValues(t, resp.UnknownStateFilters, "ongoing")
		for _, pattern := range []string{"(", strings.Repeat("a", 4097)} {
			_, resp = list(request{Version: 2, TransactionalIDPattern: &pattern})
			wantCode(t, "a bad pattern", resp.ErrorCode, kerr.InvalidRegularExpression)
		}
	})
}

func TestAShortPatternThatIsCostlyToMatchIsRefused(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Producer("a", true)
		for pattern, want := range map[string]*kerr.Error{
			".{1,1000}": nil, strings.Repeat("(a?){1000}", 10): kerr.InvalidRegularExpression,
		} {
			req := &kmsg.ListTransactionsRequest{Version: 2, DurationFilterMillis: -1, TransactionalIDPattern: &pattern}
			wantCode(t, pattern, n.Do(req).(*kmsg.ListTransactionsResponse).ErrorCode, want)
		}
	})
}
