package fetch_test

import (
	"bytes"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// failOnReadsInReady is a disk hook. It counts all reads too, to show that it would notice.
func failOnReadsInReady(t *testing.T, reads *atomic.Int32) func(vfs.Op) error {
	return func(op vfs.Op) error {
		if op.Kind == vfs.OpRead {
			reads.Add(1)
			if bytes.Contains(debug.Stack(), []byte("(*delayedFetch).Ready")) {
				t.Errorf("a parked fetch's Ready read %s", op.Path)
			}
		}
		return nil
	}
}

func TestAParkedFetchCountsItsBytesWithoutReadingTheDisk(t *testing.T) {
	small, large := "a", strings.Repeat("x", 1000)
	for _, c := range []struct {
		name              string
		offset            int64 // in a log of five small batches
		partitionMaxBytes int32
		minBytes          int
		produced          []string // only the last of these gives it MinBytes
	}{
		{"from the middle of the log", 3, 1 << 20, 4 * len(nodetest.Batch(small)), []string{small, small}},
		{"with a first batch over the partition's limit", 5, 100, 500, []string{large}},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := nodetest.Start(t)
				n.CreateTopic("t", 1)
				for range 5 {
					n.Produce("t", 0, small)
				}
				var reads atomic.Int32
				n.FS.SetHook(failOnReadsInReady(t, &reads))
				req, consumer, began := nodetest.FetchRequest("t", c.offset), n.Connect(), time.Now()
				req.MinBytes, req.MaxWaitMillis = int32(c.minBytes), 5000
				req.Topics[0].Partitions[0].PartitionMaxBytes = c.partitionMaxBytes
				consumer.Send(req)
				for _, value := range c.produced {
					synctest.Wait()
					if n.Replicas.Fetches.ParkedCount() != 1 {
						t.Fatal("the fetch was answered too soon")
					}
					n.Produce("t", 0, value)
				}
				got := len(nodetest.Fetched(consumer.Receive())[0].RecordBatches)
				if got < c.minBytes || time.Since(began) != 0 || reads.Load() == 0 {
					t.Errorf("got %d bytes after %v and %d reads", got, time.Since(began), reads.Load())
				}
			})
		})
	}
}

func TestAParkedFetchFindsADivergenceOfACompactedLogWithoutReadingTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 1)
		c.CreateTopicOn("t", []int32{1}, "cleanup.policy=compact")
		for range 2 { // one record in each of two leader epochs
			c.Restart(1)
			b := batch.NewBuilder()
			b.Add(time.Now().UnixMilli(), []byte("key"), []byte("value"))
			c.AtLeader("t", 0).Do(nodetest.ProduceRequest("t", 0, b.Build()))
		}
		p, _ := c.Node(1).Replicas.Topic("t").Partition(0)
		var reads atomic.Int32
		c.SetDiskHook(1, failOnReadsInReady(t, &reads))
		req := nodetest.FetchRequest("t", 2)
		req.Version, req.MinBytes, req.MaxWaitMillis = 12, 1, 5000
		req.Topics[0].Partitions[0].LastFetchedEpoch = p.Log().EpochAt(0)
		client, began := c.Client(1), time.Now()
		got := nodetest.Fetched(client.Do(req))[0].DivergingEpoch
		if got.EndOffset != 1 || time.Since(began) != 0 || reads.Load() == 0 {
			t.Errorf("got %+v after %v and %d reads", got, time.Since(began), reads.Load())
		}
	})
}

// withOpenTransaction runs test on a partition whose only records are three of an open transaction,
// each in a batch of its own. The request reads committed records from the given offset.
func withOpenTransaction(t *testing.T, offset int64, test func(*testing.T, *nodetest.Node, *kmsg.FetchRequest, *nodetest.Producer)) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 1)
		producer := n.Producer("txn", false)
		producer.Init()
		for range 3 {
			if code := producer.Write("t", 0, "a"); code != 0 {
				t.Fatalf("a write got error %d", code)
			}
		}
		req := nodetest.FetchRequest("t", offset)
		req.IsolationLevel = 1
		test(t, n, req, producer)
	})
}

// wantFullWait sends req and commits the transaction, which must not give req its MinBytes.
func wantFullWait(t *testing.T, consumer *nodetest.Client, req *kmsg.FetchRequest, producer *nodetest.Producer) {
	t.Helper()
	req.MaxWaitMillis = 5000
	began := time.Now()
	consumer.Send(req)
	synctest.Wait()
	producer.End(true)
	got := len(nodetest.Fetched(consumer.Receive())[0].RecordBatches)
	if waited := time.Since(began); got == 0 || got >= int(req.MinBytes) || waited < 5*time.Second {
		t.Errorf("a fetch of at least %d bytes got %d after %v", req.MinBytes, got, waited)
	}
}

func TestBatchesThatArriveTogetherCountOnlyUpToThePartitionsLimit(t *testing.T) {
	withOpenTransaction(t, 0, func(t *testing.T, n *nodetest.Node, req *kmsg.FetchRequest, producer *nodetest.Producer) {
		req.MinBytes, req.Topics[0].Partitions[0].PartitionMaxBytes = 150, 100
		wantFullWait(t, n.Connect(), req, producer)
	})
}

func TestASessionThatIsPastTheLastStableOffsetWaitsForMinBytes(t *testing.T) {
	withOpenTransaction(t, 1, func(t *testing.T, n *nodetest.Node, req *kmsg.FetchRequest, producer *nodetest.Producer) {
		consumer := n.Connect()
		openSession(consumer, req)
		req.MinBytes = 10_000
		wantFullWait(t, consumer, req, producer)
	})
}
