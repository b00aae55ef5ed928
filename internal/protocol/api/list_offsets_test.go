package api_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func offsetsAt(n *nodetest.Node, version int16, timestamps ...int64) []kmsg.ListOffsetsResponseTopicPartition {
	topic := kmsg.ListOffsetsRequestTopic{Topic: "t"}
	for _, timestamp := range timestamps {
		topic.Partitions = append(topic.Partitions, kmsg.ListOffsetsRequestTopicPartition{
			CurrentLeaderEpoch: -1, Timestamp: timestamp, MaxNumOffsets: 5,
		})
	}
	req := &kmsg.ListOffsetsRequest{Version: version, ReplicaID: -1, Topics: []kmsg.ListOffsetsRequestTopic{topic}}
	return n.Do(req).(*kmsg.ListOffsetsResponse).Topics[0].Partitions
}

func TestOffsetsAreFoundByTimeAndByEachSpecialValue(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		builder := batch.NewBuilder()
		for _, timestamp := range []int64{100, 200, 400, 300} {
			builder.Add(timestamp, nil, nil)
		}
		produceTo(n, "t", builder.Build())
		deleteBefore(n, "t", 0, 1)
		for timestamp, want := range map[int64]string{
			0: "1 200", 200: "1 200", 201: "2 400", 401: "-1 -1",
			-1: "4 -1", -2: "1 -1", -3: "2 400", -4: "1 -1", -5: "-1 -1", -6: "-1 -1",
		} {
			if got := offsetsAt(n, 11, timestamp)[0]; got.ErrorCode != 0 || fmt.Sprint(got.Offset, got.Timestamp) != want {
				t.Errorf("at %d: got %+v, want %s", timestamp, got, want)
			}
		}
		for timestamp, want := range map[int64]string{-1: "[4 1]", -2: "[1]", 201: "[2 1]", 401: "[4 1]"} {
			if got := offsetsAt(n, 0, timestamp)[0]; fmt.Sprint(got.OldStyleOffsets) != want {
				t.Errorf("v0 at %d: got %+v, want %s", timestamp, got, want)
			}
		}
		for timestamp, version := range map[int64]int16{-3: 6, -4: 7, -5: 8, -6: 10, -7: 11} {
			wantCode(t, fmt.Sprint(timestamp), offsetsAt(n, version, timestamp)[0].ErrorCode, kerr.UnsupportedVersion)
		}
		wantCode(t, "a partition listed twice", offsetsAt(n, 11, -1, -2)[0].ErrorCode, kerr.InvalidRequest)
	})
}

func TestTheGreatestTimestampIsFoundWhileAProduceAwaitsTheDisk(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "acknowledged")
		time.Sleep(time.Second)
		_, release := holdFsyncs(t, n)
		n.Connect().Send(nodetest.ProduceRequest("t", 0, nodetest.Batch("later")))
		synctest.Wait()
		time.AfterFunc(time.Second, release)
		if got := n.Offset("t", 0, replica.MaxTimestamp); got < 0 || got >= n.Offset("t", 0, replica.Latest) {
			t.Errorf("got offset %d", got)
		}
	})
}
