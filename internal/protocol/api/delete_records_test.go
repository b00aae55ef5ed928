package api_test

import (
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func deleteRecordsRequest(topic string, partition int32, offset int64) *kmsg.DeleteRecordsRequest {
	return &kmsg.DeleteRecordsRequest{Version: 2, Topics: []kmsg.DeleteRecordsRequestTopic{{
		Topic: topic, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Partition: partition, Offset: offset}},
	}}}
}

func deleteBefore(n *nodetest.Node, topic string, partition int32, offset int64) kmsg.DeleteRecordsResponseTopicPartition {
	return n.Do(deleteRecordsRequest(topic, partition, offset)).(*kmsg.DeleteRecordsResponse).Topics[0].Partitions[0]
}

func TestDeletedRecordsStayDeletedAfterAPowerCut(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a", "b", "c", "d")
		for i, c := range []struct{ asked, want int64 }{{2, 2}, {1, 2}, {-1, 4}} {
			if got := deleteBefore(n, "t", 0, c.asked); got.ErrorCode != 0 || got.LowWatermark != c.want {
				t.Errorf("deleting before %d gave %+v", c.asked, got)
			}
			if n = n.PowerCut(uint64(i)); n.Offset("t", 0, replica.Earliest) != c.want {
				t.Errorf("the log starts at %d, want %d", n.Offset("t", 0, replica.Earliest), c.want)
			}
			wantCode(t, "a fetch", nodetest.Fetched(n.Do(nodetest.FetchRequest("t", c.want-1)))[0].ErrorCode, kerr.OffsetOutOfRange)
		}
	})
}

func TestDeleteRecordsParksUntilItIsDurable(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a", "b")
		held := make(chan struct{})
		n.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync || op.Kind == vfs.OpSyncDir {
				<-held
			}
			return nil
		})
		n.Send(deleteRecordsRequest("t", 0, 1))
		synctest.Wait()
		if _, _, deletes := n.Replicas.Parked(); deletes != 1 {
			t.Errorf("%d are parked", deletes)
		}
		close(held)
		if got := n.Receive().(*kmsg.DeleteRecordsResponse).Topics[0].Partitions[0]; got.LowWatermark != 1 {
			t.Errorf("got %+v", got)
		}
	})
}

func TestImpossibleDeletionsAreRefused(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("compacted", 1, "cleanup.policy=compact")
		wantCode(t, "past the end", deleteBefore(n, "t", 0, 1).ErrorCode, kerr.OffsetOutOfRange)
		wantCode(t, "negative", deleteBefore(n, "t", 0, -2).ErrorCode, kerr.OffsetOutOfRange)
		wantCode(t, "unknown", deleteBefore(n, "t", 3, 0).ErrorCode, kerr.UnknownTopicOrPartition)
		wantCode(t, "compacted", deleteBefore(n, "compacted", 0, 0).ErrorCode, kerr.PolicyViolation)
	})
}
