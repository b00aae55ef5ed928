package api_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestANodeRefusesNewOffsetsAtItsLimitAndKeepsTakingKnownOnes(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: "g"})
		metadata := strings.Repeat("m", 839) // so that each offset counts as 1,000 bytes
		commit := func(group, metadata string) int16 {
			return n.Do(&kmsg.OffsetCommitRequest{Version: 8, Group: group, Generation: -1, Topics: []kmsg.OffsetCommitRequestTopic{{
				Topic: "t", Partitions: []kmsg.OffsetCommitRequestTopicPartition{{Offset: 1, Metadata: &metadata}},
			}}}).(*kmsg.OffsetCommitResponse).Topics[0].Partitions[0].ErrorCode
		}
		for i := range 10 { // in as many partitions of the offsets topic
			wantCode(t, "a commit below the limit", commit(fmt.Sprint("g", i), metadata), nil)
		}
		for range 2 {
			wantCode(t, "a new offset", commit("new", ""), kerr.PolicyViolation)
			wantCode(t, "longer metadata", commit("g0", metadata+"m"), kerr.PolicyViolation)
			wantCode(t, "a known offset", commit("g0", metadata), nil)
			if !strings.Contains(n.Log(), "group.offsets.max.bytes") {
				t.Error("the log does not name the limit")
			}
			n = n.Restart()
			n.Do(&kmsg.ListGroupsRequest{}) // which waits for every partition to load
		}

		producer := n.Producer("id", true)
		wantCode(t, "a known offset in a transaction", producer.WriteOffset("g1", "t", 2), nil)
		wantCode(t, "its commit", producer.End(true), nil)
		n.Do(&kmsg.DeleteGroupsRequest{Groups: []string{"g0"}})
		wantCode(t, "a new offset once there is room", commit("new", metadata), nil)
	}, "group.offsets.max.bytes=10000")
}

func TestOpenTransactionsCannotHoldOffsetsWithoutBound(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		commitAll(t, n, "g", "t", 1, "")
		taken := 0
		for i := range 20 {
			if n.Producer(fmt.Sprint("id", i), true).WriteOffset("g", "t", 2) == 0 {
				taken++
			}
		}
		if taken != 12 { // of 161 bytes each, beside the committed one
			t.Errorf("%d transactions hold an offset", taken)
		}
	}, "group.offsets.max.bytes=1000")
}
