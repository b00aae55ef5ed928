package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestOffsetsFollowTheirTransaction(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		for i, commit := range []bool{true, false} {
			succeed(t, p.WriteOffset("g", "t", int64(5+i)))
			n = n.Restart()
			p.Client = n.Client
			_, code := n.StableOffset("g", "t")
			wantCode(t, "while it is open", code, kerr.UnstableOffsetCommit)
			succeed(t, p.End(commit))
			if offset, code := n.StableOffset("g", "t"); offset != 5 || code != 0 {
				t.Errorf("got offset %d and error %d", offset, code)
			}
		}
	})
}

func TestTxnOffsetCommitAtEveryVersion(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		id := n.CreateTopic("in", 1)
		n.StableOffset("g", "in")
		for version := range int16(7) {
			p := n.Producer("a", version >= 5)
			send := func(change func(*kmsg.TxnOffsetCommitRequest)) int16 {
				req := p.OffsetRequest("g", "in", int64(version))
				req.Version, req.Topics[0].TopicID = version, id
				change(req)
				return n.Do(req).(*kmsg.TxnOffsetCommitResponse).Topics[0].Partitions[0].ErrorCode
			}
			unchanged := func(*kmsg.TxnOffsetCommitRequest) {}
			unknown := map[bool]*kerr.Error{false: kerr.UnknownTopicOrPartition, true: kerr.UnknownTopicID}[version >= 6]
			wantCode(t, "unknown topic", send(func(r *kmsg.TxnOffsetCommitRequest) {
				r.Topics[0].Topic, r.Topics[0].TopicID[0] = "no", ^id[0]
			}), unknown)
			wantCode(t, "unknown partition", send(func(r *kmsg.TxnOffsetCommitRequest) {
				r.Topics[0].Partitions[0].Partition = 1
			}), kerr.UnknownTopicOrPartition)
			wantCode(t, "no group", send(func(r *kmsg.TxnOffsetCommitRequest) { r.Group = "" }), kerr.InvalidGroupID)
			wantCode(t, "fenced", send(func(r *kmsg.TxnOffsetCommitRequest) { r.ProducerEpoch++ }), kerr.InvalidProducerEpoch)
			wantTxnState(t, n, "Empty")
			if !p.Version2 {
				wantCode(t, "not added", send(unchanged), map[bool]*kerr.Error{
					false: kerr.InvalidTxnState, true: kerr.TransactionAbortable,
				}[version == 4])
				succeed(t, p.WriteOffset("g", "in", 99))
			}
			if version >= 3 {
				wantCode(t, "an unknown member", send(func(r *kmsg.TxnOffsetCommitRequest) {
					r.MemberID, r.Generation = "m", 1
				}), kerr.UnknownMemberID)
			}
			succeed(t, send(unchanged), p.End(true))
			if offset, _ := n.StableOffset("g", "in"); offset != int64(version) {
				t.Errorf("v%d: got offset %d", version, offset)
			}
		}
	})
}
