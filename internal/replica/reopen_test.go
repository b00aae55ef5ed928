package replica_test

import (
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// withOfflineLog runs test on one node that could not open the log of t-0, and soon will.
func withOfflineLog(t *testing.T, test func(*testing.T, *nodetest.Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 1, "log.cleaner.backoff.ms=100")
		c.CreateTopicOn("t", []int32{1}, "cleanup.policy=compact", "segment.ms=500", "min.cleanable.dirty.ratio=0")
		overwriteKey(t, c)
		c.Stop(1)
		var recovered atomic.Bool
		c.SetDiskHook(1, func(op vfs.Op) error {
			if !recovered.Load() && strings.Contains(op.Path, "/t-0.") {
				return syscall.EIO
			}
			return nil
		})
		c.Restart(1)
		time.Sleep(time.Second)
		want(t, "whether the log is offline", partitionOn(c, 1).Log() == nil, true)
		recovered.Store(true)
		test(t, c)
	})
}

func overwriteKey(t *testing.T, c *nodetest.Cluster) {
	t.Helper()
	b := batch.NewBuilder()
	b.Add(time.Now().UnixMilli(), []byte("key"), []byte("value"))
	want(t, "a produce", code(c.Client(1).Do(nodetest.ProduceRequest("t", 0, b.Build()))), nil)
}

// Rebuilding a topic costs a pass over its partitions, so reopening them all would be quadratic.
func TestReopeningAPartitionDoesNotRebuildItsTopic(t *testing.T) {
	withOfflineLog(t, func(t *testing.T, c *nodetest.Cluster) {
		before := c.Node(1).Replicas.Topic("t")
		c.Await("the log to be reopened", func() bool { return partitionOn(c, 1).Log() != nil })
		want(t, "whether it is the same Topic", c.Node(1).Replicas.Topic("t") == before, true)
	})
}

func TestCompactionResumesWhenTheOnlyCompactedLogIsReopened(t *testing.T) {
	withOfflineLog(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Await("the log to be reopened", func() bool { return partitionOn(c, 1).Leadership() != nil })
		for range 4 {
			overwriteKey(t, c)
			time.Sleep(time.Second)
		}
		// The last record is in the active segment, which is not compacted.
		want(t, "the records left", len(c.Client(1).ReadAll("t", 0)), 2)
	})
}
