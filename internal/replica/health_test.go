package replica_test

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

const stalled = testbed.Stalled

func failWrites(op vfs.Op) error {
	if op.Kind == vfs.OpWrite && nodetest.HoldsBatches(op) {
		return syscall.EIO
	}
	return nil
}

func TestALeaderThatCannotServeHandsOverWithinFiveSeconds(t *testing.T) {
	hang := func(kinds ...vfs.Kind) func(*nodetest.Cluster, int32) {
		return func(c *nodetest.Cluster, id int32) { c.HangDisk(id, kinds...) }
	}
	for name, strike := range map[string]func(c *nodetest.Cluster, id int32){
		"its disk is full":  func(c *nodetest.Cluster, id int32) { c.LeaveFree(id, 0) },
		"its writes fail":   func(c *nodetest.Cluster, id int32) { c.SetDiskHook(id, failWrites) },
		"its fsyncs hang":   hang(vfs.OpSync),
		"its writes hang":   hang(vfs.OpWrite),
		"all its I/O hangs": hang(vfs.OpRead, vfs.OpWrite, vfs.OpSync, vfs.OpSyncDir, vfs.OpRename, vfs.OpCreate),
		"it is cut from both followers": func(c *nodetest.Cluster, id int32) {
			c.Partition(id, id%3+1, stalled)
			c.Partition(id, (id+1)%3+1, stalled)
		},
		"its followers' connections are refused": func(c *nodetest.Cluster, id int32) {
			c.Cut(id%3+1, id, testbed.Reset)
			c.Cut((id+1)%3+1, id, testbed.Reset)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
				// The worst case is that the leader is the controller too.
				victim := c.Node(1).Controller.ID()
				moveLeader(t, c, victim)
				c.Client(victim).Produce("t", 0, "a")
				time.Sleep(time.Second)
				began := time.Now()
				strike(c, victim)
				unlucky := c.Client(victim)
				unlucky.Send(produce(-1, time.Minute, "unacknowledged"))

				heir := c.Client(c.Leader("t", 0, victim))
				want(t, "the heir's answer", code(heir.Do(produce(-1, time.Minute, "b"))), nil)
				if took := time.Since(began); took > 5*time.Second {
					t.Errorf("writes stopped for %v", took)
				}
				want(t, "whether it can still take in the metadata", c.Node(victim).Cluster.Refresh(t.Context()), nil)
				want[error](t, "its own answer", code(c.Client(victim).Do(produce(-1, time.Second, "refused"))), kerr.NotLeaderForPartition)

				c.Heal()
				c.SetDiskHook(victim, nil)
				c.LeaveFree(victim, 1<<30)
				c.AwaitInSync("t", 0, 1, 2, 3)
				time.Sleep(time.Minute)
				moveLeader(t, c, victim)
				time.Sleep(time.Minute)
				want(t, "the leader once all is well", c.Leader("t", 0), victim)
				c.Client(victim).Produce("t", 0, "c")
			})
		})
	}
}

func TestALeaderWhoseSegmentFailsBehindTheRedoLogHandsOverAndLosesNothing(t *testing.T) {
	for _, kind := range []vfs.Kind{vfs.OpWrite, vfs.OpSync} {
		inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
			c.Client(1).Produce("t", 0, "a")
			c.SetDiskHook(1, func(op vfs.Op) error {
				if op.Kind == kind && strings.HasSuffix(op.Path, ".log") {
					return syscall.EIO
				}
				return nil
			})
			c.Client(1).Produce("t", 0, "b")
			time.Sleep(c.Node(1).Settings.Broker().CheckpointInterval + time.Second)
			c.Client(1).Send(produce(-1, time.Minute, "unacknowledged"))
			c.Leader("t", 0, 1)
			c.PowerCut(1, c.IDs()...)
			c.SetDiskHook(1, nil)
			c.Restart(1)
			want(t, "whether its disk has what it acknowledged", partitionOn(c, 1).Log().End().Offset >= 2, true)
		})
	}
}

func TestALeaderThatNobodyCanReplaceServesWhatItCan(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		for _, id := range c.IDs() {
			c.SetDiskHook(id, func(op vfs.Op) error {
				if op.Kind == vfs.OpAllocate {
					return syscall.EIO
				}
				return failWrites(op)
			})
		}
		for range 10 {
			c.AtLeader("t", 0).Do(produce(-1, time.Second, "b"))
			time.Sleep(time.Second)
		}
		want(t, "the leader epoch, after each has been tried", c.State("t", 0).LeaderEpoch, 2)
		want(t, "the records", c.AtLeader("t", 0).ReadAll("t", 0), []string{"a"})
	})
}

func TestProducesStopBeforeTheDisksAreFullAndResumeWhenRetentionFreesThem(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		for _, id := range c.IDs() {
			c.Disk(id).SetCapacity(8 << 20)
		}
		time.Sleep(time.Second)
		value, refusals := strings.Repeat("x", 50_000), 0
		for i := 0; i < 1000 && refusals < 10; i++ {
			if err := code(c.AtLeader("t", 0).Do(produce(-1, time.Minute, value))); err != nil {
				want(t, "whether the refusal is retriable", kerr.IsRetriable(err), true)
				refusals++
				time.Sleep(100 * time.Millisecond)
			}
		}
		for _, id := range c.IDs() {
			if _, free, _ := c.Disk(id).Space(""); free < 1<<20 || free > 3<<20 {
				t.Errorf("node %d has %d bytes free, with a reserve of 2 MiB", id, free)
			}
		}
		c.Restart(1, 2, 3)

		c.Client(1).Do(&kmsg.IncrementalAlterConfigsRequest{Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
			ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: "t",
			Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: "retention.bytes", Value: new("0")}},
		}}})
		time.Sleep(10 * time.Minute)
		c.AtLeader("t", 0).Produce("t", 0, "a")
		wantEverywhere(t, c, "a")
		for _, id := range c.IDs() {
			want(t, "why a node is unfit", len(c.Node(id).Controller.Unfit()), 0)
		}
	})
}

// slowRemovals stands for large files, which a healthy disk takes long to free.
func slowRemovals(each time.Duration) func(vfs.Op) error {
	return func(op vfs.Op) error {
		if op.Kind == vfs.OpRemove {
			time.Sleep(each)
		}
		return nil
	}
}

func TestDeletingALargeTopicMovesNoLeadership(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("large", []int32{1})
		c.Client(1).Produce("large", 0, "a")
		c.SetDiskHook(1, slowRemovals(20*time.Second))
		c.Client(2).Do(&kmsg.DeleteTopicsRequest{TopicNames: []string{"large"}, TimeoutMillis: 1000})
		time.Sleep(5 * time.Second)
		c.CreateTopicOn("next", []int32{1}) // which shows that the node still applies metadata changes
		want(t, "the leader", c.State("t", 0).Leader, 1)
		c.SetDiskHook(1, nil)
		time.Sleep(time.Minute)
	})
}

func TestAFollowerThatDeletesManySegmentsKeepsWhatItLeads(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		const segments = 20
		c.CreateTopicOn("large", []int32{2, 1}, "segment.bytes=1048576")
		for range segments {
			c.Client(2).Produce("large", 0, strings.Repeat("x", 300_000))
		}
		c.SetDiskHook(1, slowRemovals(300*time.Millisecond))
		c.Client(2).Do(&kmsg.DeleteRecordsRequest{TimeoutMillis: 60_000, Topics: []kmsg.DeleteRecordsRequestTopic{{
			Topic: "large", Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: segments}},
		}}})
		time.Sleep(time.Minute)
		want(t, "the leader", c.State("t", 0).Leader, 1)
		total, usable, _ := c.Disk(1).Space("")
		want(t, "whether the segments are gone", total-usable < 2<<20, true)
	})
}

func TestAFollowerThatWaitsForItsOwnDiskDoesNotReportItsLeader(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Stop(3)
		c.SetSyncDelay(1, 2900*time.Millisecond) // which is slow, but not hung
		c.Client(1).Send(produce(1, time.Minute, "a"))
		time.Sleep(10 * time.Millisecond)
		moveLeader(t, c, 2)
		epoch := c.State("t", 0).LeaderEpoch
		time.Sleep(time.Minute)
		want(t, "the leader epoch", c.State("t", 0).LeaderEpoch, epoch)
	})
}
