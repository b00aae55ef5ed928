package api_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// onNode runs a test in a bubble, on a node that has topic "t" with 3 partitions.
func onNode(t *testing.T, test func(*testing.T, *nodetest.Node), settings ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, settings...)
		n.CreateTopic("t", 3)
		test(t, n)
	})
}

func wantValues(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got the values %.20q, want %.20q", got, want)
	}
}

func wantCode(t *testing.T, what string, got int16, want *kerr.Error) {
	t.Helper()
	if kerr.TypedErrorForCode(got) != want {
		t.Errorf("%s: got error %d (%v), want %v", what, got, kerr.ErrorForCode(got), want)
	}
}

func produceTo(n *nodetest.Node, topic string, records []byte) kmsg.ProduceResponseTopicPartition {
	return nodetest.Produced(n.Do(nodetest.ProduceRequest(topic, 0, records)))
}

func sequenced(producerID int64, epoch int16, sequence int32, values ...string) batch.Batch {
	builder := batch.NewBuilder()
	builder.ProducerID, builder.ProducerEpoch, builder.BaseSequence = producerID, epoch, sequence
	for _, value := range values {
		builder.Add(time.Now().UnixMilli(), nil, []byte(value))
	}
	return builder.Build()
}

// holdFsyncs makes the fsyncs of segments wait until release is called.
func holdFsyncs(t *testing.T, n *nodetest.Node) (count *atomic.Int32, release func()) {
	held, count := make(chan struct{}), new(atomic.Int32)
	n.FS.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpSync && nodetest.HoldsBatches(op) {
			count.Add(1)
			<-held
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(held) })
	t.Cleanup(release)
	return count, release
}

func parkedProduces(n *nodetest.Node) int {
	synctest.Wait()
	produces, _, _ := n.Replicas.Parked()
	return produces
}

func TestProduceWorksAtEveryVersionAndAcks(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		var want []string
		for version := int16(0); version <= 13; version++ {
			for _, acks := range []int16{0, 1, -1} {
				value := fmt.Sprint(version, acks)
				records := []byte(nodetest.Batch(value))
				if version < 3 {
					records, _ = batch.Downconvert(nil, records, int8(version/2), 0, 1000)
				}
				req := nodetest.ProduceRequest("t", 0, records)
				req.Version, req.Acks, req.Topics[0].TopicID = version, acks, n.Cluster.Topic("t").ID
				n.Send(req)
				if acks != 0 {
					if got := nodetest.Produced(n.Receive()); got.ErrorCode != 0 || got.BaseOffset != int64(len(want)) ||
						got.LogAppendTime != -1 {
						t.Errorf("v%d with acks %d: got %+v", version, acks, got)
					}
				}
				want = append(want, value)
				wantValues(t, n.ReadAll("t", 0), want...)
			}
		}
	})
}

func TestProducesWaitForOneSharedFsync(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "first")
		fsyncs, release := holdFsyncs(t, n)
		producer := n.Connect()
		for i := range 20 {
			req := nodetest.ProduceRequest("t", 0, nodetest.Batch("v"))
			req.Acks, req.TimeoutMillis = []int16{1, -1}[i%2], 0
			producer.Send(req)
			synctest.Wait()
		}
		if parked, end := parkedProduces(n), n.Offset("t", 0, replica.Latest); parked != 20 || end != 1 {
			t.Errorf("before the fsync, %d are parked and the high watermark is %d", parked, end)
		}
		wantValues(t, n.ReadAll("t", 0), "first")
		release()
		for i := range 20 {
			if got := nodetest.Produced(producer.Receive()); got.ErrorCode != 0 || got.BaseOffset != int64(1+i) {
				t.Errorf("produce %d: got %+v", i, got)
			}
		}
		if fsyncs.Load() != 2 {
			t.Errorf("20 produces took %d fsyncs, want one for the first and one for the rest", fsyncs.Load())
		}
	})
}

func TestADuplicateIsAcknowledgedOnlyWhenItsOriginalIsDurable(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		_, release := holdFsyncs(t, n)
		n.Connect().Send(nodetest.ProduceRequest("t", 0, sequenced(7, 0, 0, "a")))
		synctest.Wait()
		n.Send(nodetest.ProduceRequest("t", 0, sequenced(7, 0, 0, "a")))
		if parked := parkedProduces(n); parked != 2 {
			t.Errorf("%d are parked", parked)
		}
		release()
		wantCode(t, "the duplicate", nodetest.Produced(n.Receive()).ErrorCode, nil)
		wantValues(t, n.ReadAll("t", 0), "a")
	})
}

func TestWithFsyncOffOnlyATopicThatAsksWaitsForTheDisk(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("careful", 1, "flush.messages=1")
		fsyncs, release := holdFsyncs(t, n)
		n.Produce("t", 0, "a")
		if fsyncs.Load() != 0 {
			t.Errorf("there were %d fsyncs", fsyncs.Load())
		}
		n.Send(nodetest.ProduceRequest("careful", 0, nodetest.Batch("b")))
		if parkedProduces(n) != 1 {
			t.Error("flush.messages=1 did not wait")
		}
		release()
		n.Receive()
		wantValues(t, n.PowerCut(1).ReadAll("careful", 0), "b")
	}, "log.fsync.enable=false")
}

func TestAProduceToAStuckDiskTimesOut(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		_, release := holdFsyncs(t, n)
		got := produceTo(n, "t", nodetest.Batch("a"))
		wantCode(t, "the produce", got.ErrorCode, kerr.RequestTimedOut)
		if got.BaseOffset != -1 {
			t.Errorf("the offset is %d", got.BaseOffset)
		}
		release()
		synctest.Wait()
		wantValues(t, n.ReadAll("t", 0), "a")
	}, "log.flush.offset.checkpoint.interval.ms=600000")
}

func TestEveryRefusalHasOffsetMinusOneAndStoresNothing(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		damaged := nodetest.Batch("value")
		damaged[len(damaged)-2] ^= 1
		transactional := batch.NewBuilder()
		transactional.ProducerID, transactional.ProducerEpoch, transactional.BaseSequence, transactional.Transactional = 1, 0, 0, true
		transactional.Add(0, nil, nil)
		records := func(b []byte) func(*kmsg.ProduceRequest) {
			return func(r *kmsg.ProduceRequest) { r.Topics[0].Partitions[0].Records = b }
		}
		for _, c := range []struct {
			want   *kerr.Error
			change func(*kmsg.ProduceRequest)
		}{
			{kerr.CorruptMessage, records(damaged)},
			{kerr.InvalidRecord, records(nil)},
			{kerr.InvalidRecord, records(append(nodetest.Batch("a"), nodetest.Batch("b")...))},
			{kerr.MessageTooLarge, records(nodetest.Batch(strings.Repeat("x", 1<<20)))},
			{kerr.TransactionalIDAuthorizationFailed, records(transactional.Build())},
			{kerr.InvalidRequiredAcks, func(r *kmsg.ProduceRequest) { r.Acks = 2 }},
			{kerr.UnknownTopicOrPartition, func(r *kmsg.ProduceRequest) { r.Topics[0].Topic = "other" }},
			{kerr.UnknownTopicOrPartition, func(r *kmsg.ProduceRequest) { r.Topics[0].Partitions[0].Partition = 3 }},
			{kerr.UnknownTopicOrPartition, func(r *kmsg.ProduceRequest) { r.Topics[0].Partitions[0].Partition = -1 }},
			{kerr.UnknownTopicID, func(r *kmsg.ProduceRequest) { r.Version, r.Topics[0].TopicID = 13, [16]byte{1} }},
		} {
			req := nodetest.ProduceRequest("t", 0, nodetest.Batch("value"))
			c.change(req)
			got := nodetest.Produced(n.Do(req))
			wantCode(t, "the produce", got.ErrorCode, c.want)
			if got.BaseOffset != -1 || got.ErrorMessage == nil {
				t.Errorf("%v came with %+v", c.want, got)
			}
		}
		wantValues(t, n.ReadAll("t", 0))
	})
}

func TestARefusalWithoutAcksClosesTheConnection(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := nodetest.ProduceRequest("t", 1, nodetest.Batch("kept"))
		req.Acks = 0
		req.Topics = append(req.Topics, nodetest.ProduceRequest("other", 0, nodetest.Batch("a")).Topics...)
		n.Send(req)
		if _, err := n.TryReceive(); !errors.Is(err, io.EOF) || !strings.Contains(n.Log(), "no such topic") {
			t.Errorf("got %v, and the log has %s", err, n.Log())
		}
		synctest.Wait()
		wantValues(t, n.Connect().ReadAll("t", 1), "kept")
	})
}

func TestTheBrokerWritesItsOwnLeaderEpoch(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n = n.Restart()
		for i, claimed := range []int32{-1, 0, 7} {
			b := nodetest.Batch("a")
			b.SetLeaderEpoch(claimed)
			wantCode(t, "the produce", produceTo(n, "t", b).ErrorCode, nil)
			if stored := batch.Batch(
				nodetest.Fetched(n.Do(nodetest.FetchRequest("t", int64(i))))[0].RecordBatches); stored.LeaderEpoch() != 1 {
				t.Errorf("a batch that claimed epoch %d has %d", claimed, stored.LeaderEpoch())
			}
		}
	})
}

func TestTheLastFiveBatchesCanBeResentEvenAfterAPowerCut(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		id := n.Do(&kmsg.InitProducerIDRequest{Version: 5, ProducerID: -1, ProducerEpoch: -1}).(*kmsg.InitProducerIDResponse).ProducerID
		for i := range int32(6) {
			produceTo(n, "t", sequenced(id, 0, 2*i, "a", "b"))
		}
		for seed := range uint64(3) {
			for i := int32(1); i < 6; i++ {
				if got := produceTo(n, "t", sequenced(id, 0, 2*i, "a", "b")); got.ErrorCode != 0 || got.BaseOffset != int64(2*i) {
					t.Errorf("resending batch %d gave %+v", i, got)
				}
			}
			wantCode(t, "the sixth last", produceTo(n, "t", sequenced(id, 0, 0, "a", "b")).ErrorCode, kerr.OutOfOrderSequenceNumber)
			if end := n.Offset("t", 0, replica.Latest); end != 12 {
				t.Errorf("the log ends at %d", end)
			}
			n = n.PowerCut(seed)
		}
		if again := n.Do(&kmsg.InitProducerIDRequest{}).(*kmsg.InitProducerIDResponse); again.ErrorCode != 0 || again.ProducerID <= id {
			t.Errorf("after id %d came %+v", id, again)
		}
	})
}

func TestAProducerWhoseStateExpiredStartsAnywhere(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		described := func() []kmsg.DescribeProducersResponseTopicPartitionActiveProducer {
			req := &kmsg.DescribeProducersRequest{Topics: []kmsg.DescribeProducersRequestTopic{{Topic: "t", Partitions: []int32{0}}}}
			return n.Do(req).(*kmsg.DescribeProducersResponse).Topics[0].Partitions[0].ActiveProducers
		}
		produceTo(n, "t", sequenced(7, 2, 0, "a", "b"))
		if got := described(); len(got) != 1 || got[0].ProducerID != 7 || got[0].ProducerEpoch != 2 || got[0].LastSequence != 1 {
			t.Errorf("the producers are %+v", got)
		}
		wantCode(t, "a gap", produceTo(n, "t", sequenced(7, 2, 57, "c")).ErrorCode, kerr.OutOfOrderSequenceNumber)
		wantCode(t, "an old epoch", produceTo(n, "t", sequenced(7, 1, 2, "c")).ErrorCode, kerr.InvalidProducerEpoch)
		time.Sleep(25 * time.Hour)
		n.Client = n.Connect()
		if len(described()) != 0 {
			t.Errorf("the producers are %+v", described())
		}
		wantCode(t, "after expiry", produceTo(n, "t", sequenced(7, 2, 57, "c")).ErrorCode, nil)
	})
}

func TestATopicsOwnTimeAndCodecApply(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("own", 1, "message.timestamp.type=LogAppendTime", "compression.type=lz4")
		b := nodetest.Batch("a")
		time.Sleep(time.Minute)
		now := time.Now().UnixMilli()
		got := produceTo(n, "own", b)
		stored := batch.Batch(nodetest.Fetched(n.Do(nodetest.FetchRequest("own", 0)))[0].RecordBatches)
		if got.LogAppendTime != now || stored.MaxTimestamp() != now || !stored.LogAppendTime() || stored.Codec() != batch.LZ4 {
			t.Errorf("got %+v, and a batch at %d in %v", got, stored.MaxTimestamp(), stored.Codec())
		}
	})
}

func TestATopicCanLimitDecompressedRecords(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("small", 1, "max.decompressed.message.bytes=1000")
		for size, want := range map[int]*kerr.Error{900: nil, 1100: kerr.InvalidRecord} {
			builder := batch.NewBuilder()
			builder.Codec = batch.Gzip
			builder.Add(0, nil, make([]byte, size))
			wantCode(t, fmt.Sprint(size, " bytes"), produceTo(n, "small", builder.Build()).ErrorCode, want)
		}
	})
}

func TestAFailedFsyncStopsWritesToThatPartitionOnly(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "acknowledged")
		n.FS.SetHook(nodetest.WithoutRedo(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync {
				n.FS.SetHook(nil)
				return syscall.EIO
			}
			return nil
		}))
		for range 2 {
			wantCode(t, "the produce", produceTo(n, "t", sequenced(1, 0, 0, "doubtful")).ErrorCode, kerr.KafkaStorageError)
		}
		n.Produce("t", 1, "elsewhere")
		wantValues(t, n.ReadAll("t", 0), "acknowledged")
		if !strings.Contains(n.Log(), "offline") {
			t.Errorf("the log has %s", n.Log())
		}
		n = n.PowerCut(1)
		wantCode(t, "the retry", produceTo(n, "t", sequenced(1, 0, 0, "doubtful")).ErrorCode, nil)
		wantValues(t, n.ReadAll("t", 0), "acknowledged", "doubtful")
	})
}

func TestASyncThatLacksADescriptorIsTriedAgain(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		var refusals atomic.Int32
		n.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSyncDir && refusals.Add(1) <= 3 {
				return syscall.EMFILE
			}
			return nil
		})
		n.Produce("t", 0, "a")
		if refusals.Load() < 4 || !strings.Contains(n.Log(), syscall.EMFILE.Error()) {
			t.Errorf("after %d tries the log has %s", refusals.Load(), n.Log())
		}
		wantValues(t, n.PowerCut(1).ReadAll("t", 0), "a")
	})
}

func TestAFullDiskRefusesProducesUntilATopicIsDeleted(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("hog", 1)
		n.Produce("hog", 0, strings.Repeat("x", 100_000))
		n.Produce("t", 0, "before")
		total, usable, _ := n.FS.Space("/")
		n.FS.SetCapacity(total - usable + 10)
		wantCode(t, "on a full disk", produceTo(n, "t", nodetest.Batch("refused")).ErrorCode, kerr.KafkaStorageError)
		wantValues(t, n.ReadAll("t", 0), "before")

		n = n.PowerCut(1)
		total, usable, _ = n.FS.Space("/")
		n.FS.SetCapacity(total - usable)
		deleted := n.Do(&kmsg.DeleteTopicsRequest{
			Version: 5, TimeoutMillis: 1000, TopicNames: []string{"hog"},
		}).(*kmsg.DeleteTopicsResponse)
		wantCode(t, "deleting", deleted.Topics[0].ErrorCode, nil)
		n.Produce("t", 0, "after")
		wantValues(t, n.Restart().ReadAll("t", 0), "before", "after")
	})
}

func TestAProducerOverItsQuotaIsAnsweredAtOnceAndThenMuted(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("client-id=test", quotaOp{Key: "producer_byte_rate", Value: 1000}))
		other, began := n.Connect(), time.Now()
		other.ClientID = "other"
		resp := n.Do(nodetest.ProduceRequest("t", 0, nodetest.Batch(strings.Repeat("x", 25_000)))).(*kmsg.ProduceResponse)
		other.Produce("t", 1, strings.Repeat("x", 25_000))
		other.Produce("t", 1, "b")
		throttle := time.Duration(resp.ThrottleMillis) * time.Millisecond
		wantCode(t, "a batch over the quota", nodetest.Produced(resp).ErrorCode, nil)
		if time.Since(began) != 0 || throttle < 30*time.Second {
			t.Errorf("the answers took %v, with a throttle of %v", time.Since(began), throttle)
		}
		n.Produce("t", 0, "b")
		if (time.Since(began) - throttle).Abs() > 2*time.Millisecond {
			t.Errorf("a throttle of %v muted for %v", throttle, time.Since(began))
		}
	})
}
