package replica_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// countFsyncs returns a function that tells how often each node has fsynced t's segments.
func countFsyncs(c *nodetest.Cluster) func() [3]int32 {
	var counts [3]atomic.Int32
	for i := range counts {
		c.SetDiskHook(int32(i+1), func(op vfs.Op) error {
			if op.Kind == vfs.OpSync && strings.Contains(op.Path, "/t-0.") && strings.HasSuffix(op.Path, ".log") {
				counts[i].Add(1)
			}
			return nil
		})
	}
	return func() [3]int32 { return [3]int32{counts[0].Load(), counts[1].Load(), counts[2].Load()} }
}

func TestWithFsyncOffALogIsFsyncedBeforeEveryHundredthRecordIsAcknowledged(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		fsyncs, leader := countFsyncs(c), c.Client(1)
		for n := int32(1); n <= 250; n++ {
			leader.Produce("t", 0, "a")
			want(t, "the fsyncs", fsyncs(), [3]int32{n / 100, n / 100, n / 100})
		}
	}, "log.fsync.enable=false", "log.flush.interval.messages=100")
}

func TestWithFsyncOffARecordIsFsyncedAfterFlushMs(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		fsyncs := countFsyncs(c)
		for n := range int32(2) {
			c.Client(1).Produce("t", 0, "a")
			time.Sleep(290 * time.Millisecond)
			want(t, "the fsyncs just before", fsyncs(), [3]int32{n, n, n})
			time.Sleep(20 * time.Millisecond)
			want(t, "the fsyncs just after", fsyncs(), [3]int32{n + 1, n + 1, n + 1})
			time.Sleep(450 * time.Millisecond)
		}
	}, "log.fsync.enable=false", "log.flush.interval.ms=300")
}
