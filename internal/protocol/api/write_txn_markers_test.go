package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAnOperatorCanAbortATransactionInAPartition(t *testing.T) {
	for version := range int16(3) {
		onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
			p := n.Producer("a", false)
			succeed(t, p.Init(), p.Write("t", 0, "x"), p.WriteOffset("g", "t", 5))
			send := func(epoch int16, coordinatorEpoch int32, txnVersion int8) []kmsg.WriteTxnMarkersResponseMarkerTopic {
				return n.Do(&kmsg.WriteTxnMarkersRequest{Version: version, Markers: []kmsg.WriteTxnMarkersRequestMarker{{
					ProducerID: p.ID, ProducerEpoch: epoch, CoordinatorEpoch: coordinatorEpoch, TransactionVersion: txnVersion,
					Topics: []kmsg.WriteTxnMarkersRequestMarkerTopic{
						{Topic: "t", Partitions: []int32{0, 3}}, {Topic: "__consumer_offsets", Partitions: []int32{'g' % 2}},
					},
				}}}).(*kmsg.WriteTxnMarkersResponse).Markers[0].Topics
			}
			wantCode(t, "an old epoch", send(0, 1, 0)[0].Partitions[0].ErrorCode, kerr.InvalidProducerEpoch)
			if version == 2 {
				wantCode(t, "version 2 with no new epoch", send(1, 1, 2)[0].Partitions[0].ErrorCode, kerr.InvalidProducerEpoch)
			}
			got := send(1, 1, 0)
			wantCode(t, "unknown", got[0].Partitions[1].ErrorCode, kerr.UnknownTopicOrPartition)
			_, pending := n.StableOffset("g", "t")
			succeed(t, got[0].Partitions[0].ErrorCode, got[1].Partitions[0].ErrorCode, pending)
			wantCommitted(t, n, 0)
			wantCode(t, "an old coordinator", send(1, 0, 0)[0].Partitions[0].ErrorCode, kerr.TransactionCoordinatorFenced)
		})
	}
}
