package replica_test

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAReplicaThatFailsWhileIdleLeavesTheISRAndStaysOut(t *testing.T) {
	// The first fsync that fails is not a produce's, but a checkpoint's or a compaction's.
	for name, settings := range map[string][]string{
		"in a checkpoint": {"log.fsync.enable=false"},
		"in a compaction": compacting,
	} {
		for _, victim := range []int32{1, 3} {
			t.Run(name, func(t *testing.T) {
				inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
					c.Client(1).Produce("t", 0, "a")
					c.Client(1).Produce("t", 0, "a")
					c.SetDiskHook(victim, func(op vfs.Op) error {
						if (op.Kind == vfs.OpSyncDir || op.Kind == vfs.OpSync && len(settings) == 1) && strings.Contains(op.Path, "/t-0.") {
							return syscall.EIO
						}
						return nil
					})
					time.Sleep(time.Minute)
					want(t, "whether its log has failed", partitionOn(c, victim).Log().Failed(), true)
					settled := c.State("t", 0)
					time.Sleep(time.Minute)
					want(t, "the record a minute later", c.State("t", 0), settled)
					want(t, "how many are in sync", len(settled.ISR), 2)
					c.AtLeader("t", 0).Produce("t", 0, "b")
				}, settings...)
			})
		}
	}
}
