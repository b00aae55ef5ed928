package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAddOffsetsMakesTheOffsetsTopicAndAddsTheGroupsPartition(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		for version := range int16(5) {
			p := n.Producer("a", false)
			req := &kmsg.AddOffsetsToTxnRequest{
				Version: version, TransactionalID: "a", ProducerID: p.ID, ProducerEpoch: p.Epoch, Group: "g",
			}
			succeed(t, n.Do(req).(*kmsg.AddOffsetsToTxnResponse).ErrorCode)
			if got := n.Transaction("a").Topics; len(got) != 1 || got[0].Topic != "__consumer_offsets" || got[0].Partitions[0] != 'g'%2 {
				t.Errorf("v%d: got %+v", version, got)
			}
			req.ProducerEpoch++
			fenced := map[bool]*kerr.Error{true: kerr.ProducerFenced, false: kerr.InvalidProducerEpoch}[version >= 2]
			wantCode(t, "another epoch", n.Do(req).(*kmsg.AddOffsetsToTxnResponse).ErrorCode, fenced)
		}
	})
}
