package api_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func parkedFetches(n *nodetest.Node) int {
	synctest.Wait()
	_, fetches, _ := n.Replicas.Parked()
	return fetches
}

func longFetch(minBytes int, offsets ...int64) *kmsg.FetchRequest {
	req := nodetest.FetchRequest("t", offsets...)
	req.MinBytes, req.MaxWaitMillis = int32(minBytes), 5000
	return req
}

func recordSizes(resp kmsg.Response) string {
	var sizes []int
	for _, p := range nodetest.Fetched(resp) {
		sizes = append(sizes, len(p.RecordBatches))
	}
	return fmt.Sprint(sizes)
}

func TestAParkedFetchIsAnsweredTheMomentEnoughBytesAreCommitted(t *testing.T) {
	size := len(nodetest.Batch("a"))
	for _, already := range []int{0, 1} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			for range already {
				n.Produce("t", 1, "a")
			}
			consumer, began := n.Connect(), time.Now()
			consumer.Send(longFetch((3+already)*size, 0, 0, 0))
			for _, partition := range []int32{2, 0} {
				n.Produce("t", partition, "a")
				if parkedFetches(n) != 1 {
					t.Fatal("it was answered too soon")
				}
			}
			_, release := holdFsyncs(t, n)
			n.Send(nodetest.ProduceRequest("t", 2, nodetest.Batch("a")))
			if parkedFetches(n) != 1 {
				t.Fatal("it was answered before the fsync")
			}
			release()
			if got, want := recordSizes(consumer.Receive()), fmt.Sprint([]int{size, already * size, 2 * size}); got != want ||
				time.Since(began) != 0 {
				t.Errorf("got %s bytes after %v, want %s", got, time.Since(began), want)
			}
		})
	}
}

func TestAParkedFetchGetsWhatThereIsAtMaxWait(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req, began := longFetch(1000, 0), time.Now()
		req.Topics[0].Partitions[0].PartitionMaxBytes = 100
		for range 30 { // bytes past the partition's limit do not count
			n.Produce("t", 0, "a")
		}
		wantValues(t, n.Values(nodetest.Fetched(n.Do(req))[0].RecordBatches), "a")
		if waited := time.Since(began); waited < 5*time.Second || waited > 5001*time.Millisecond {
			t.Errorf("it waited %v", waited)
		}
	})
}

func TestAParkedFetchAndAMetadataAreAnsweredInOrder(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Send(longFetch(1, 0))
		n.Send(&kmsg.MetadataRequest{Version: 12})
		synctest.Wait()
		n.Connect().Produce("t", 0, "a")
		wantValues(t, n.Values(nodetest.Fetched(n.Receive())[0].RecordBatches), "a")
		if topics := n.Receive().(*kmsg.MetadataResponse).Topics; len(topics) != 1 {
			t.Errorf("got %+v", topics)
		}
	})
}

func TestAParkedFetchEndsWithItsClientItsTopicOrItsNode(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		began := time.Now()
		park := func() *nodetest.Client {
			c := n.Connect()
			c.Send(longFetch(1, 0))
			if parkedFetches(n) != 1 {
				t.Fatal("nothing parked")
			}
			return c
		}
		_ = park().Conn.Close()
		if parkedFetches(n) != 0 {
			t.Error("the fetch outlived its client")
		}

		c := park()
		n.Do(&kmsg.DeleteTopicsRequest{Version: 5, TimeoutMillis: 1000, TopicNames: []string{"t"}})
		wantCode(t, "after the deletion", nodetest.Fetched(c.Receive())[0].ErrorCode, kerr.UnknownTopicOrPartition)

		n.CreateTopic("t", 1)
		c = park()
		if err := n.Close(); err != nil {
			t.Error(err)
		}
		wantCode(t, "at the stop", nodetest.Fetched(c.Receive())[0].ErrorCode, nil)
		if time.Since(began) != 0 {
			t.Errorf("all that took %v", time.Since(began))
		}
	})
}

func TestAFetchWithoutRecordsHasRealOffsetsAndNoNull(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a", "b", "c")
		deleteBefore(n, "t", 0, 1)
		for version := int16(0); version <= 18; version++ {
			req := nodetest.FetchRequest("t", 3, 0, 1, 0)
			req.Version, req.Topics[0].TopicID = version, n.Cluster.Topic("t").ID
			got := nodetest.Fetched(n.Do(req))
			for i, want := range []*kerr.Error{nil, nil, kerr.OffsetOutOfRange, kerr.UnknownTopicOrPartition} {
				wantCode(t, fmt.Sprint("v", version), got[i].ErrorCode, want)
				if got[i].RecordBatches == nil || len(got[i].RecordBatches) > 0 {
					t.Errorf("v%d: partition %d has the records %#v", version, i, got[i].RecordBatches)
				}
			}
			if end := got[0]; end.HighWatermark != 3 || version >= 4 && end.LastStableOffset != 3 ||
				version >= 5 && end.LogStartOffset != 1 {
				t.Errorf("v%d at the log end: got %+v", version, end)
			}
		}
	})
}

func TestByteLimitsHoldButTheFirstBatchComesWhole(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		value := strings.Repeat("x", 20_000)
		s := len(nodetest.Batch(value))
		for range 2 {
			n.Produce("t", 1, value)
			n.Produce("t", 2, value)
		}
		for _, c := range []struct {
			total, each int
			want        []int
		}{
			{10 * s, 10 * s, []int{0, 2 * s, s}}, // fetch.max.bytes
			{0, 10 * s, []int{0, s, 0}},
			{10 * s, 0, []int{0, s, 0}},
			{10 * s, 100, []int{0, s, 0}},
			{-1, -1, []int{0, s, 0}},
			{10 * s, s, []int{0, s, s}},
			{3*s - 1, 2 * s, []int{0, 2 * s, 0}},
		} {
			req, began := longFetch(1000, 0, 0, 0), time.Now()
			req.MaxBytes = int32(c.total)
			for i := range req.Topics[0].Partitions {
				req.Topics[0].Partitions[i].PartitionMaxBytes = int32(c.each)
			}
			if got := recordSizes(n.Do(req)); got != fmt.Sprint(c.want) || time.Since(began) != 0 {
				t.Errorf("%+v: got %s after %v", c, got, time.Since(began))
			}
		}
	}, "fetch.max.bytes=130000")
}

// consumed decodes a fetched partition as a real client does.
func consumed(t *testing.T, p kmsg.FetchResponseTopicPartition, from int64) (values []string, next int64) {
	t.Helper()
	fetched, next := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{Offset: from}, &p, kgo.DefaultDecompressor(), nil)
	if fetched.Err != nil {
		t.Fatalf("reading from offset %d: %v", from, fetched.Err)
	}
	for _, record := range fetched.Records {
		values = append(values, string(record.Value))
	}
	return values, next
}

func TestWhatAnyClientWritesAClientOfAnyAgeReads(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		var want []string
		for codec := batch.None; codec <= batch.Zstd; codec++ {
			for _, version := range []int16{0, 2, 7} {
				if codec == batch.Zstd && version < 7 {
					continue
				}
				builder := batch.NewBuilder()
				builder.Codec = codec
				for i := range 3 {
					want = append(want, fmt.Sprint(codec, version, i))
					builder.Add(time.Now().UnixMilli(), nil, []byte(want[len(want)-1]))
				}
				req := nodetest.ProduceRequest("t", 0, builder.Build())
				records := &req.Topics[0].Partitions[0].Records
				if version < 3 {
					*records, _ = batch.Downconvert(nil, *records, int8(version/2), 0, 1<<20)
				}
				req.Version = version
				wantCode(t, "the produce", nodetest.Produced(n.Do(req)).ErrorCode, nil)
			}
		}
		zstdFrame := []byte{0x28, 0xb5, 0x2f, 0xfd}
		for version := int16(2); version <= 18; version++ { // franz-go cannot read the lz4 of magic 0
			for _, maxBytes := range []int32{1, 200, 1 << 20} {
				var got []string
				for offset := int64(1); offset < int64(len(want)); {
					req := nodetest.FetchRequest("t", offset)
					req.Version, req.Topics[0].TopicID, req.Topics[0].Partitions[0].PartitionMaxBytes = version, n.Cluster.Topic(
						"t").ID, maxBytes
					p := nodetest.Fetched(n.Do(req))[0]
					values, next := consumed(t, p, offset)
					if next <= offset || version < 10 && bytes.Contains(p.RecordBatches, zstdFrame) ||
						(version < 4) != (p.RecordBatches[16] < 2) {
						t.Fatalf("v%d cannot read on from offset %d: %x", version, offset, p.RecordBatches)
					}
					got, offset = append(got, values...), next
				}
				wantValues(t, got, want[1:]...)
			}
		}
	})
}

func TestAZstdTopicIsServedToConsumersThatPredateIt(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("z", 1, "compression.type=zstd")
		n.Produce("z", 0, "a")
		for _, version := range []int16{3, 9, 10} {
			req := nodetest.FetchRequest("z", 0)
			req.Version = version
			if got := nodetest.Fetched(n.Do(req))[0]; got.ErrorCode != 0 || len(got.RecordBatches) == 0 {
				t.Errorf("v%d: got %+v", version, got)
			}
		}
	})
}

func TestLeaderEpochsAreChecked(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a", "b")
		n = n.Restart().Restart()
		n.Produce("t", 0, "c")
		fetch := func(offset int64, current, last int32) (*kmsg.FetchResponse, kmsg.FetchResponseTopicPartition) {
			req := longFetch(1, offset)
			req.Version, req.Topics[0].TopicID = 16, n.Cluster.Topic("t").ID
			req.Topics[0].Partitions[0].CurrentLeaderEpoch, req.Topics[0].Partitions[0].LastFetchedEpoch = current, last
			resp := n.Do(req).(*kmsg.FetchResponse)
			return resp, resp.Topics[0].Partitions[0]
		}
		resp, got := fetch(0, 1, -1)
		wantCode(t, "an old epoch", got.ErrorCode, kerr.FencedLeaderEpoch)
		if got.CurrentLeader.LeaderID != 1 || got.CurrentLeader.LeaderEpoch != 2 || len(resp.Brokers) != 1 || resp.Brokers[0].Port != 9092 {
			t.Errorf("the leader is given as %+v at %+v", got.CurrentLeader, resp.Brokers)
		}
		_, got = fetch(0, 3, -1)
		wantCode(t, "a future epoch", got.ErrorCode, kerr.UnknownLeaderEpoch)
		_, got = fetch(2, 2, 0)
		wantValues(t, n.Values(got.RecordBatches), "c")
		if _, got = fetch(3, 2, 0); got.DivergingEpoch.Epoch != 0 || got.DivergingEpoch.EndOffset != 2 {
			t.Errorf("a consumer with three records of epoch 0 got %+v", got)
		}

		for asked, want := range map[int32]string{0: "0 2", 1: "0 2", 2: "2 3", 3: "-1 -1"} {
			got := n.Do(&kmsg.OffsetForLeaderEpochRequest{Version: 4, Topics: []kmsg.OffsetForLeaderEpochRequestTopic{{
				Topic: "t", Partitions: []kmsg.OffsetForLeaderEpochRequestTopicPartition{{CurrentLeaderEpoch: 2, LeaderEpoch: asked}},
			}}}).(*kmsg.OffsetForLeaderEpochResponse).Topics[0].Partitions[0]
			if fmt.Sprint(got.LeaderEpoch, got.EndOffset) != want {
				t.Errorf("the end of epoch %d is %+v, want %s", asked, got, want)
			}
		}
	})
}

func TestAConsumerOverItsQuotaStillGetsEachBatch(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		value := strings.Repeat("x", 25_000)
		for range 5 {
			n.Produce("t", 0, value)
		}
		alterQuotaEntries(t, n, 1, false, nil, quotaEntry("client-id=test", quotaOp{Key: "consumer_byte_rate", Value: 1000}))
		began := time.Now()
		if resp := n.Do(nodetest.FetchRequest("t", 0)).(*kmsg.FetchResponse); resp.ThrottleMillis < 30_000 || time.Since(began) != 0 {
			t.Errorf("the answer took %v, with a throttle of %d ms", time.Since(began), resp.ThrottleMillis)
		}
		again := n.Connect().Do(nodetest.FetchRequest("t", 0)).(*kmsg.FetchResponse)
		if len(again.Topics) > 0 || again.ThrottleMillis < 30_000 {
			t.Errorf("a new connection got %s bytes, with a throttle of %d ms", recordSizes(again), again.ThrottleMillis)
		}
		wantValues(t, n.ReadAll("t", 0), value, value, value, value, value)
		if rate := 6 * 50_000 / time.Since(began).Seconds(); rate < 700 || rate > 1400 {
			t.Errorf("a quota of 1000 B/s gave %.0f", rate)
		}
	})
}
