package simulation

import (
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/node/nodetest"
)

// The tests here hold, with no luck needed, what schedules have found broken.

func TestAnEmptiedLogIsElectedBeforeAStaleOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, "log.fsync.enable=false")
		c.CreateTopicOn("t", []int32{1, 2, 3})
		c.Client(1).Produce("t", 0, "a")
		c.Kill(3)
		c.AwaitInSync("t", 0, 1, 2)
		c.Client(1).Produce("t", 0, "b", "c")
		deleted := c.Client(1).Do(&kmsg.DeleteRecordsRequest{TimeoutMillis: 30_000, Topics: []kmsg.DeleteRecordsRequestTopic{{
			Topic: "t", Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: -1}},
		}}}).(*kmsg.DeleteRecordsResponse).Topics[0].Partitions[0]
		if deleted.ErrorCode != 0 || deleted.LowWatermark != 3 {
			t.Fatalf("deleting: %+v", deleted)
		}
		c.Kill(1, 2)
		c.Restart(1, 2, 3)
		c.AwaitInSync("t", 0, 1, 2, 3)
		if offset := c.AtLeader("t", 0).Produce("t", 0, "d"); offset != 3 {
			t.Errorf("the next record has offset %d, not 3", offset)
		}
	})
}
