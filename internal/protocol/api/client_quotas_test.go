package api_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

type (
	quotaOp     = kmsg.AlterClientQuotasRequestEntryOp
	quotaFilter = kmsg.DescribeClientQuotasRequestComponent
)

var someByteRate = quotaOp{Key: "producer_byte_rate", Value: 1000}

// quotaEntry reads an entity such as "user=u client-id", where a type with no name is its default.
func quotaEntry(entity string, ops ...quotaOp) kmsg.AlterClientQuotasRequestEntry {
	entry := kmsg.AlterClientQuotasRequestEntry{Ops: ops}
	for part := range strings.FieldsSeq(entity) {
		kind, name, named := strings.Cut(part, "=")
		entry.Entity = append(entry.Entity, kmsg.AlterClientQuotasRequestEntryEntity{
			Type: kind, Name: map[bool]*string{true: &name}[named],
		})
	}
	return entry
}

func alterQuotaEntries(
	t *testing.T, n *nodetest.Node, version int16, validateOnly bool, want *kerr.Error, entries ...kmsg.AlterClientQuotasRequestEntry,
) {
	t.Helper()
	results := n.Do(&kmsg.AlterClientQuotasRequest{
		Version: version, ValidateOnly: validateOnly, Entries: entries,
	}).(*kmsg.AlterClientQuotasResponse).Entries
	if len(results) == 0 || len(results[0].Entity) != len(entries[0].Entity) {
		t.Fatalf("got %+v", results)
	}
	for _, result := range results {
		wantItemError(t, entries, result.ErrorCode, result.ErrorMessage, want)
	}
}

// listQuotas returns the matching quotas as sorted text.
func listQuotas(t *testing.T, n *nodetest.Node, version int16, strict bool, filters ...quotaFilter) string {
	t.Helper()
	resp := n.Do(&kmsg.DescribeClientQuotasRequest{
		Version: version, Strict: strict, Components: filters,
	}).(*kmsg.DescribeClientQuotasResponse)
	if resp.ErrorCode != 0 || resp.Entries == nil {
		t.Fatalf("got %+v", resp)
	}
	var lines []string
	for _, entry := range resp.Entries {
		var words []string
		for _, part := range entry.Entity {
			words = append(words, part.Type)
			if part.Name != nil {
				words[len(words)-1] += "=" + *part.Name
			}
		}
		for _, value := range entry.Values {
			words = append(words, fmt.Sprint(value.Value))
		}
		slices.Sort(words)
		lines = append(lines, strings.Join(words, " "))
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

func TestQuotasAreStoredChangedAndRemoved(t *testing.T) {
	atAdminVersions(t, kmsg.AlterClientQuotas, func(t *testing.T, n *nodetest.Node, version int16) {
		for _, step := range []struct {
			op           quotaOp
			validateOnly bool
			want         string
		}{
			{someByteRate, true, ""},
			{someByteRate, false, "1000 client-id=a/&b user"},
			{quotaOp{Key: "controller_mutation_rate", Value: 0.5}, false, "0.5 1000 client-id=a/&b user"},
			{quotaOp{Key: "producer_byte_rate", Remove: true}, false, "0.5 client-id=a/&b user"},
			{quotaOp{Key: "novel", Remove: true}, false, "0.5 client-id=a/&b user"},
			{quotaOp{Key: "controller_mutation_rate", Remove: true}, false, ""},
		} {
			alterQuotaEntries(t, n, version, step.validateOnly, nil, quotaEntry("user client-id=a/&b", step.op))
			n = n.PowerCut(1)
			if got := listQuotas(t, n, version, false); got != step.want {
				t.Errorf("after %+v: got %q", step, got)
			}
		}
	})
}

func TestBadQuotasAreRefusedWhole(t *testing.T) {
	n := nodetest.Start(t)
	rate := func(value float64) quotaOp { return quotaOp{Key: "consumer_byte_rate", Value: value} }
	connections := quotaOp{Key: "connection_creation_rate", Value: 1}
	for _, entry := range []kmsg.AlterClientQuotasRequestEntry{
		quotaEntry("", someByteRate), quotaEntry("team=a", someByteRate), quotaEntry("user=", someByteRate),
		quotaEntry("user=\xff", someByteRate), quotaEntry("user="+strings.Repeat("u", 1025), someByteRate),
		quotaEntry("ip user", connections), quotaEntry("ip=localhost", connections),
		quotaEntry("ip", someByteRate), quotaEntry("user", connections),
		quotaEntry("user", someByteRate, someByteRate), quotaEntry("user", quotaOp{Key: "novel", Value: 1}),
		quotaEntry("user", someByteRate, rate(0)), quotaEntry("user", rate(1.5)), quotaEntry("user", rate(1e19)),
		quotaEntry("user", rate(math.NaN())), quotaEntry("user", quotaOp{Key: "controller_mutation_rate", Value: math.Inf(1)}),
	} {
		alterQuotaEntries(t, n, 1, false, kerr.InvalidRequest, entry)
	}
	alterQuotaEntries(t, n, 1, false, kerr.InvalidRequest,
		quotaEntry("user client-id", someByteRate), quotaEntry("client-id user", rate(1)))
	if got := listQuotas(t, n, 1, false); got != "" {
		t.Errorf("stored %s", got)
	}
}

func TestQuotaFiltersSelectByNameDefaultOrType(t *testing.T) {
	n := nodetest.Start(t)
	alterQuotaEntries(t, n, 1, false, nil, quotaEntry("user=u", someByteRate), quotaEntry("user", someByteRate),
		quotaEntry("user=u client-id", someByteRate), quotaEntry("ip=127.0.0.9", quotaOp{Key: "connection_creation_rate", Value: 9}))
	named, anyUser := quotaFilter{EntityType: "user", Match: new("u")}, quotaFilter{EntityType: "user", MatchType: kmsg.QuotasMatchTypeAny}
	anyIP := quotaFilter{EntityType: "ip", MatchType: kmsg.QuotasMatchTypeAny}
	for got, want := range map[string]string{
		listQuotas(t, n, 1, false, named):  "1000 client-id user=u; 1000 user=u",
		listQuotas(t, n, 1, true, named):   "1000 user=u",
		listQuotas(t, n, 1, true, anyUser): "1000 user; 1000 user=u",
		listQuotas(t, n, 1, false, anyIP):  "9 ip=127.0.0.9",
		listQuotas(t, n, 1, true):          "",
		listQuotas(t, n, 1, false, quotaFilter{EntityType: "user", MatchType: kmsg.QuotasMatchTypeDefault}): "1000 user",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	for want, cases := range map[*kerr.Error][][]quotaFilter{
		kerr.UnsupportedVersion: {{{EntityType: "team", Match: new("a")}}},
		kerr.InvalidRequest: {
			{{Match: new("a")}}, {named, anyUser}, {named, anyIP}, {{EntityType: "user"}}, {{EntityType: "user", MatchType: 3}},
			{{EntityType: "user", MatchType: kmsg.QuotasMatchTypeAny, Match: new("u")}},
		},
	} {
		for _, filters := range cases {
			resp := n.Do(&kmsg.DescribeClientQuotasRequest{Version: 1, Components: filters}).(*kmsg.DescribeClientQuotasResponse)
			wantItemError(t, filters, resp.ErrorCode, resp.ErrorMessage, want)
			if resp.Entries != nil {
				t.Errorf("%v: a refusal has entries", filters)
			}
		}
	}
}

func TestAQuotaThrottlesFromTheNextRequestUntilItIsRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 1)
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("client-id="+n.ClientID, someByteRate))
		produce := func() int32 {
			resp := n.Do(nodetest.ProduceRequest("t", 0, nodetest.Batch(strings.Repeat("x", 10_000))))
			if code := nodetest.Produced(resp).ErrorCode; code != 0 {
				t.Errorf("error %d", code)
			}
			return resp.(*kmsg.ProduceResponse).ThrottleMillis
		}
		// A byte takes a millisecond, and the first ten seconds are free.
		if got := produce(); got < 10_000 || got > int32(n.SentBytes)-10_000 {
			t.Errorf("throttled for %d ms after %d bytes", got, n.SentBytes)
		}
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("client-id="+n.ClientID, quotaOp{Key: someByteRate.Key, Remove: true}))
		if got := produce(); got != 0 {
			t.Errorf("throttled for %d ms with no quota", got)
		}
	})
}
