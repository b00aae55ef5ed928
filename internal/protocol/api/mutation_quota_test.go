package api_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAQuotaThatWouldHaveNoEffectIsRefused(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		alterQuotaEntries(t, n, 1, false, kerr.InvalidRequest, quotaEntry("user", quotaOp{Key: "request_percentage", Value: 50}))
	})
}

func TestAStoredQuotaThatIsNowRefusedIsShownAndCanBeRemoved(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		if err := n.Cluster.Update(t.Context(), func(edit *meta.Edit) error {
			edit.SetQuota(meta.Quota{Entity: meta.Entity{"user": nil}, Limits: map[string]float64{"request_percentage": 50}})
			return nil
		}); err != nil {
			t.Fatal(err)
		}
		n = n.Restart()
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("user", someByteRate))
		if got := listQuotas(t, n, 1, false); got != "1000 50 user" {
			t.Errorf("got %q", got)
		}
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("user", quotaOp{Key: "request_percentage", Remove: true}))
		if got := listQuotas(t, n, 1, false); got != "1000 user" {
			t.Errorf("after its removal: got %q", got)
		}
	})
}

func TestCreatingAndDeletingPartitionsCountsAgainstTheMutationRate(t *testing.T) {
	type mutation func(c *nodetest.Client, version int16, name string) (code int16, throttleMs int32)
	for _, kind := range []struct {
		strictFrom int16
		mutate     mutation // of 30 partitions
	}{
		{6, func(c *nodetest.Client, version int16, name string) (int16, int32) {
			topics := []kmsg.CreateTopicsRequestTopic{{Topic: "new-" + name, NumPartitions: 30, ReplicationFactor: 1}}
			resp := c.Do(&kmsg.CreateTopicsRequest{Version: version, Topics: topics}).(*kmsg.CreateTopicsResponse)
			return resp.Topics[0].ErrorCode, resp.ThrottleMillis
		}},
		{3, func(c *nodetest.Client, version int16, name string) (int16, int32) {
			topics := []kmsg.CreatePartitionsRequestTopic{{Topic: name, Count: 60}}
			resp := c.Do(&kmsg.CreatePartitionsRequest{Version: version, Topics: topics}).(*kmsg.CreatePartitionsResponse)
			return resp.Topics[0].ErrorCode, resp.ThrottleMillis
		}},
		{5, func(c *nodetest.Client, version int16, name string) (int16, int32) {
			resp := c.Do(&kmsg.DeleteTopicsRequest{Version: version, TopicNames: []string{name}}).(*kmsg.DeleteTopicsResponse)
			return resp.Topics[0].ErrorCode, resp.ThrottleMillis
		}},
	} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			for _, name := range []string{"a", "b", "c"} {
				n.CreateTopic(name, 30)
			}
			alterQuotaEntries(t, n, 1, false, nil, quotaEntry("client-id=test", quotaOp{Key: "controller_mutation_rate", Value: 1}))
			expect := func(c *nodetest.Client, version int16, name string, want *kerr.Error, wantMs int32) {
				t.Helper()
				code, throttleMs := kind.mutate(c, version, name)
				wantCode(t, fmt.Sprint("v", version), code, want)
				if throttleMs != wantMs {
					t.Errorf("v%d for %s is throttled for %d ms, not %d", version, name, throttleMs, wantMs)
				}
			}
			began := time.Now()
			expect(n.Client, kind.strictFrom, "a", nil, 20_000)
			expect(n.Connect(), kind.strictFrom, "b", kerr.ThrottlingQuotaExceeded, 20_000)
			expect(n.Client, kind.strictFrom, "b", nil, 30_000)
			if waited := time.Since(began); waited < 20*time.Second {
				t.Errorf("the throttled connection was served after %v", waited)
			}
			expect(n.Connect(), kind.strictFrom-1, "c", nil, 60_000)
		})
	}
}

func TestAutoCreationWaitsForTheMutationRate(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("user", quotaOp{Key: "controller_mutation_rate", Value: 1}))
		wantCode(t, "the first topic", metadataOf(n, 12, true, "a").ErrorCode, nil)
		wantCode(t, "the second", metadataOf(n, 12, true, "b").ErrorCode, kerr.UnknownTopicOrPartition)
		time.Sleep(20 * time.Second)
		wantCode(t, "the second, later", metadataOf(n, 12, true, "b").ErrorCode, nil)
	}, "num.partitions=30")
}
