package replica_test

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// widePartitions is more logs than a Produce appends to before it has them synced.
const widePartitions = 300

// withWideTopic runs test on three nodes, each of which has every partition of t.
func withWideTopic(t *testing.T, test func(*testing.T, *nodetest.Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, "default.replication.factor=3", "auto.leader.rebalance.enable=false")
		synctest.Wait()
		c.Client(1).CreateTopic("t", widePartitions)
		time.Sleep(time.Second)
		produceToAll(t, c, "first") // a new segment has an fsync of its own
		test(t, c)
	})
}

// wideRequest has value for each partition of t that keep picks.
func wideRequest(value string, keep func(partition int32) bool) *kmsg.ProduceRequest {
	req := nodetest.ProduceRequest("t", 0, nil)
	topic := &req.Topics[0]
	topic.Partitions = nil
	for i := range int32(widePartitions) {
		if keep(i) {
			topic.Partitions = append(topic.Partitions, kmsg.ProduceRequestTopicPartition{Partition: i, Records: nodetest.Batch(value)})
		}
	}
	return req
}

func wantAllProduced(t *testing.T, resp kmsg.Response) {
	t.Helper()
	for _, answer := range resp.(*kmsg.ProduceResponse).Topics[0].Partitions {
		want(t, fmt.Sprint("the answer for partition ", answer.Partition), kerr.ErrorForCode(answer.ErrorCode), nil)
	}
}

func produceToAll(t *testing.T, c *nodetest.Cluster, value string) {
	t.Helper()
	for _, id := range c.IDs() {
		wantAllProduced(t, c.Client(id).Do(wideRequest(value, func(i int32) bool { return c.State("t", i).Leader == id })))
	}
}

// wantOnEveryDisk cuts the power, and lets each node start alone so that it can copy nothing.
func wantOnEveryDisk(t *testing.T, c *nodetest.Cluster, records int64) {
	t.Helper()
	c.PowerCut(1, c.IDs()...)
	for _, id := range c.IDs() {
		c.Restart(id)
		for i := range int32(widePartitions) {
			p, err := c.Node(id).Replicas.Topic("t").Partition(i)
			want(t, "finding a partition", err, nil)
			want(t, fmt.Sprintf("the end of partition %d on node %d", i, id), p.Log().End().Offset, records)
		}
		c.Kill(id)
	}
}

func TestLeadersAndFollowersShareFsyncsBetweenPartitions(t *testing.T) {
	withWideTopic(t, func(t *testing.T, c *nodetest.Cluster) {
		var fsyncs atomic.Int32
		for _, id := range c.IDs() {
			c.SetSyncDelay(id, time.Millisecond)
			c.SetDiskHook(id, func(op vfs.Op) error {
				if op.Kind == vfs.OpSync {
					fsyncs.Add(1)
				}
				return nil
			})
		}
		produceToAll(t, c, "second")
		if replicas := int32(3 * widePartitions); fsyncs.Load() > replicas/10 {
			t.Errorf("%d replicas took %d fsyncs", replicas, fsyncs.Load())
		}
		wantOnEveryDisk(t, c, 2)
	})
}

func TestReplicasSyncTheirOwnLogsIfASharedFsyncFails(t *testing.T) {
	withWideTopic(t, func(t *testing.T, c *nodetest.Cluster) {
		var failures atomic.Int32
		for _, id := range c.IDs() {
			c.SetDiskHook(id, func(op vfs.Op) error {
				if op.Kind == vfs.OpSync && strings.HasSuffix(op.Path, "@redo") {
					failures.Add(1)
					return syscall.EIO
				}
				return nil
			})
		}
		produceToAll(t, c, "second")
		want(t, "whether each node met the fault", failures.Load() >= 3, true)
		wantOnEveryDisk(t, c, 2)
	})
}

func TestALogThatCannotShareDoesNotWaitForThoseThatDo(t *testing.T) {
	withWideTopic(t, func(t *testing.T, c *nodetest.Cluster) {
		const fsync = 10 * time.Millisecond
		var led []int32
		for i := range int32(widePartitions) {
			if c.State("t", i).Leader == 1 {
				led = append(led, i)
			}
		}
		c.SetSyncDelay(1, fsync)
		small := c.Client(1)
		small.Send(wideRequest("second", func(i int32) bool { return slices.Contains(led[1:], i) }))
		time.Sleep(fsync / 10)
		began := time.Now()
		c.Client(1).Produce("t", led[0], strings.Repeat("x", commitlog.MaxRedoBytes))
		want(t, "the time of a large produce", time.Since(began), fsync)
		wantAllProduced(t, small.Receive())
	})
}

func TestAWideProduceBeginsToSyncBeforeItsLastAppend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", widePartitions)
		var fsyncs, beforeLast atomic.Int32
		n.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync && strings.HasSuffix(op.Path, ".log") {
				fsyncs.Add(1)
			} else if op.Kind == vfs.OpWrite && strings.Contains(op.Path, fmt.Sprintf("/t-%d.", widePartitions-1)) {
				time.Sleep(time.Millisecond)
				beforeLast.Store(fsyncs.Load())
			}
			return nil
		})
		wantAllProduced(t, n.Do(wideRequest("v", func(int32) bool { return true })))
		want(t, "fsyncs before the last append", beforeLast.Load(), 256)
		want(t, "fsyncs in all", fsyncs.Load(), widePartitions)
	})
}
