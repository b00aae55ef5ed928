package api_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// bombs returns a Produce of a few kilobytes for each of a new topic's partitions,
// which decompress to 24 MiB.
func bombs(n *nodetest.Node, partitions int32) *kmsg.ProduceRequest {
	n.CreateTopic("bombs", partitions)
	b := batch.NewBuilder()
	b.Codec = batch.Zstd
	b.Add(time.Now().UnixMilli(), nil, make([]byte, 24<<20))
	bomb := b.Build()
	req := nodetest.ProduceRequest("bombs", 0, bomb)
	for i := int32(1); i < partitions; i++ {
		req.Topics[0].Partitions = append(req.Topics[0].Partitions, kmsg.ProduceRequestTopicPartition{Partition: i, Records: bomb})
	}
	return req
}

// hangUpAt returns a client that hangs up when the node first does this to a segment,
// and the count of times that it does.
func hangUpAt(n *nodetest.Node, kind vfs.Kind) (*nodetest.Client, *atomic.Int32) {
	client, count := n.Connect(), new(atomic.Int32)
	n.FS.SetHook(func(op vfs.Op) error {
		if op.Kind == kind && strings.HasSuffix(op.Path, ".log") {
			count.Add(1)
			_ = client.Conn.Close()
		}
		return nil
	})
	return client, count
}

func TestOneProduceDecompressesOnlySoMuch(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := bombs(n, 20)
		req.Topics[0].Partitions[19].Records = nodetest.Batch("plain")
		answers := n.Do(req).(*kmsg.ProduceResponse).Topics[0].Partitions
		wantCode(t, "a batch within the limit", answers[7].ErrorCode, nil)
		wantCode(t, "a batch past it", answers[11].ErrorCode, kerr.MessageTooLarge)
		wantCode(t, "one that is not compressed", answers[19].ErrorCode, nil)
		req.Topics[0].Partitions = req.Topics[0].Partitions[11:12]
		wantCode(t, "the refused batch on its own", nodetest.Produced(n.Do(req)).ErrorCode, nil)
	})
}

func TestDecompressionStopsWhenAClientThatWantsAnAnswerHasGone(t *testing.T) {
	for acks, want := range map[int16]int64{1: 1, 0: 3} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			req := bombs(n, 3)
			req.Acks = acks
			client, _ := hangUpAt(n, vfs.OpWrite)
			client.Send(req)
			synctest.Wait()
			if got := n.Offset("bombs", 0, -1) + n.Offset("bombs", 1, -1) + n.Offset("bombs", 2, -1); got != want {
				t.Errorf("with acks=%d, %d batches were stored, not %d", acks, got, want)
			}
		})
	}
}

func TestSearchesByTimeStopWhenTheClientHasGone(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		const partitions = 50
		n.CreateTopic("wide", partitions)
		req := &kmsg.ListOffsetsRequest{Version: 1, ReplicaID: -1, Topics: []kmsg.ListOffsetsRequestTopic{{Topic: "wide"}}}
		for i := range int32(partitions) {
			n.Produce("wide", i, "v")
			req.Topics[0].Partitions = append(req.Topics[0].Partitions, kmsg.ListOffsetsRequestTopicPartition{Partition: i, Timestamp: 1})
		}
		client, reads := hangUpAt(n, vfs.OpRead)
		client.Send(req)
		synctest.Wait()
		if got := reads.Load(); got == 0 || got >= partitions {
			t.Errorf("segments were read %d times", got)
		}
	})
}
