package api

import (
	"regexp"
	"regexp/syntax"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) listTransactions(call *wire.Request, req *kmsg.ListTransactionsRequest, resp *kmsg.ListTransactionsResponse) error {
	matches, ok := wholeMatcher(req.TransactionalIDPattern)
	if !ok {
		resp.ErrorCode = kerr.InvalidRegularExpression.Code
		return nil
	}
	size := h.Txns.ListSize()
	if err := reserveReply(call, size.Entries, size.TextBytes); err != nil {
		return err
	}
	all, err := h.Txns.List()
	resp.ErrorCode = errcode.Of(err)
	states, known := map[string]bool{}, kmsg.TransactionStateStrings()
	for _, name := range req.StateFilters {
		if !states[name] && !slices.Contains(known, name) {
			resp.UnknownStateFilters = append(resp.UnknownStateFilters, name)
		}
		states[name] = true
	}
	slices.Sort(req.ProducerIDFilters)
	now := h.Clock.Now()
	for _, d := range all {
		if err := call.Context().Err(); err != nil {
			return err
		}
		_, wanted := slices.BinarySearch(req.ProducerIDFilters, d.ID)
		if (wanted || len(req.ProducerIDFilters) == 0) && (states[d.State.String()] || len(states) == 0) &&
			(req.DurationFilterMillis < 0 || now-d.StartedAt > req.DurationFilterMillis) && matches(d.TransactionalID) {
			resp.TransactionStates = append(resp.TransactionStates, kmsg.ListTransactionsResponseTransactionState{
				TransactionalID: d.TransactionalID, ProducerID: d.ID, TransactionState: d.State.String(),
			})
		}
	}
	return nil
}

const (
	maxPatternBytes = 4 * kib
	// A match takes up to so many steps for each byte. With counted repeats, a
	// pattern of maxPatternBytes could have a million.
	maxPatternSteps = 2 * maxPatternBytes
)

// wholeMatcher returns a test of whether all of a text matches an RE2 pattern.
// With no pattern, every text does.
func wholeMatcher(pattern *string) (matches func(string) bool, ok bool) {
	if pattern == nil || *pattern == "" {
		return func(string) bool { return true }, true
	}
	if len(*pattern) > maxPatternBytes {
		return nil, false
	}
	tree, err := syntax.Parse(*pattern, syntax.Perl)
	if err != nil {
		return nil, false
	}
	if program, err := syntax.Compile(tree.Simplify()); err != nil || len(program.Inst) > maxPatternSteps {
		return nil, false
	}
	re, err := regexp.Compile(*pattern)
	if err != nil {
		return nil, false
	}
	re.Longest()
	return func(text string) bool { return re.FindString(text) == text }, true
}
