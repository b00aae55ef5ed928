package replica_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/batch"
	"github.com/pawlmq/pawl/internal/node/nodetest"
	"github.com/pawlmq/pawl/internal/testbed"
)

// compacting has logs compacted within seconds, and tombstones kept for two minutes.
var compacting = []string{
	"log.cleanup.policy=compact", "log.cleaner.max.compaction.lag.ms=1000", "log.cleaner.backoff.ms=5000",
	"log.cleaner.delete.retention.ms=120000", "replica.fetch.max.bytes=1", "replica.fetch.wait.max.ms=10000",
}

func TestAFollowerThatMayHaveMissedATombstoneIsRefilledOnce(t *testing.T) {
	for _, c := range []struct {
		name    string
		leave   func(*nodetest.Cluster)
		away    time.Duration
		refills int
	}{
		{"stopped", func(c *nodetest.Cluster) { c.Stop(3) }, 3 * time.Minute, 1},
		{"cut off", func(c *nodetest.Cluster) { c.Partition(1, 3, testbed.Reset) }, 3 * time.Minute, 1},
		{"back in time", func(c *nodetest.Cluster) { c.Stop(3) }, time.Minute, 0},
		{"wiped", func(c *nodetest.Cluster) { c.Wipe(3) }, 3 * time.Minute, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			inCluster(t, func(t *testing.T, cluster *nodetest.Cluster) {
				leader := cluster.Client(1)
				leader.Produce("t", 0, "kept")
				leader.Produce("t", 0, "deleted")
				c.leave(cluster)
				leader.Produce("t", 0, "rewritten")
				tombstone := batch.NewBuilder()
				tombstone.Add(time.Now().UnixMilli(), []byte("deleted"), nil)
				want(t, "the tombstone", code(leader.Do(nodetest.ProduceRequest("t", 0, tombstone.Build()))), nil)
				leader.Produce("t", 0, "rewritten")
				time.Sleep(c.away)

				if cluster.Heal(); cluster.Node(3) == nil {
					cluster.Restart(3)
				}
				cluster.AwaitInSync("t", 0, 1, 2, 3)
				time.Sleep(3 * time.Minute)
				want(t, "the follower's records", leader.Values(stored(t, cluster, 3)), []string{"kept", "rewritten"})
				want(t, "refills", strings.Count(cluster.Log(), "afresh"), c.refills)
			}, compacting...)
		})
	}
}

// lead has node 1, which is in sync, lead again.
func lead(c *nodetest.Cluster) *nodetest.Client {
	c.Client(1).Do(&kmsg.ElectLeadersRequest{Version: 2, TimeoutMillis: 1000})
	return c.Client(c.Leader("t", 0, 2, 3))
}

func TestAReplicaForgetsWhatOnlyItHadThoughTheLeaderHasDeletedThatFar(t *testing.T) {
	for _, tail := range [][]string{{"x"}, {"x", "y"}} {
		inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
			send := func(to *nodetest.Client, acks int16, sequence int, value string) {
				builder := batch.Builder{ProducerID: 5, BaseSequence: int32(sequence)}
				builder.Add(time.Now().UnixMilli(), nil, []byte(value))
				req := nodetest.ProduceRequest("t", 0, builder.Build())
				req.Acks = acks
				want(t, "sending "+value, code(to.Do(req)), nil)
			}
			c.Client(1).Produce("t", 0, "a")
			c.Partition(1, 2, testbed.Reset)
			c.Partition(1, 3, testbed.Reset)
			for i, value := range tail {
				send(c.Client(1), 1, i, value)
			}
			c.Kill(1)
			next := c.Client(c.Leader("t", 0, 1))
			next.Produce("t", 0, "b")
			want(t, "the new start", deleteRecords(next, 2).LowWatermark, 2)

			c.Heal()
			// It must not be trusted before the answer that has it start afresh arrives.
			c.SetLatency(2, 1, 100*time.Millisecond)
			c.SetLatency(3, 1, 100*time.Millisecond)
			c.Restart(1)
			c.AwaitInSync("t", 0, 1, 2, 3)
			send(lead(c), -1, 0, "x") // which is no duplicate
			wantIdentical(t, c, "x")
		})
	}
}

func TestAnEmptiedLogIsTheLongestIfItEndsLast(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Produce("t", 0, "a")
		c.Stop(3)
		leader.Produce("t", 0, "b", "c")
		want(t, "the new start", deleteRecords(leader, 3).LowWatermark, 3)
		c.Kill(1, 2)
		c.Restart(1, 2, 3)
		want(t, "whether the stale replica leads", slices.Contains([]int32{1, 2}, c.Leader("t", 0)), true)
		c.AwaitInSync("t", 0, 1, 2, 3)
		want(t, "the next offset", c.AtLeader("t", 0).Produce("t", 0, "d"), 3)
	}, "log.fsync.enable=false")
}

func TestAnEmptyReplicaGetsWhatAnUncleanLeaderWroteBeforeItsStart(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Stop(3)
		c.Client(1).Produce("t", 0, "a", "b")
		want(t, "the new start", deleteRecords(c.Client(1), 2).LowWatermark, 2)
		c.Stop(1, 2)
		c.Restart(3)
		want(t, "the unclean leader", c.Leader("t", 0, 1, 2), 3)
		for _, value := range []string{"c", "d", "e"} {
			c.Client(3).Produce("t", 0, value)
		}
		c.Restart(1, 2)
		wantIdentical(t, c, "c", "d", "e")
	}, "unclean.leader.election.enable=true", "min.insync.replicas=1")
}
