package replica_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// compacting has logs compacted within seconds, and tombstones kept for two minutes.
var compacting = []string{
	"log.cleanup.policy=compact", "log.cleaner.max.compaction.lag.ms=1000", "log.cleaner.backoff.ms=5000",
	"log.cleaner.delete.retention.ms=120000", "replica.fetch.max.bytes=1", "replica.fetch.wait.max.ms=10000",
}

func TestAFollowerThatMayHaveMissedATombstoneIsRefilledOnce(t *testing.T) {
	// Node 3's last fetch may be served after it has left the ISR. That passes for a catch-up, and delays compaction.
	const tooLong = 3*time.Minute + fetch.CatchUpPatience
	for _, c := range []struct {
		name    string
		leave   func(*nodetest.Cluster)
		away    time.Duration
		refills int
		aheadMs int64 // how far in the future the records' timestamps are
	}{
		{"stopped", func(c *nodetest.Cluster) { c.Stop(3) }, tooLong, 1, 0},
		{"with a timestamp that is ahead", func(c *nodetest.Cluster) { c.Stop(3) }, tooLong, 1, 3_000_000},
		{"with a clock that is behind", func(c *nodetest.Cluster) { c.Stop(3); c.MoveClock(-24*time.Hour, 3) }, tooLong, 1, 0},
		{"back in time, with an old timestamp", func(c *nodetest.Cluster) { c.Stop(3) }, time.Minute, 0, -3_000_000},
		{"cut off", func(c *nodetest.Cluster) { c.Partition(1, 3, testbed.Reset) }, tooLong, 1, 0},
		{"back in time", func(c *nodetest.Cluster) { c.Stop(3) }, time.Minute, 0, 0},
		{"wiped", func(c *nodetest.Cluster) { c.Wipe(3) }, tooLong, 0, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			inCluster(t, func(t *testing.T, cluster *nodetest.Cluster) {
				leader := cluster.Client(1)
				leader.Produce("t", 0, "kept")
				timestamp := time.Now().UnixMilli() + c.aheadMs
				write := func(key string, value []byte) {
					timestamp += 2000 // which starts a new segment
					builder := batch.NewBuilder()
					builder.Add(timestamp, []byte(key), value)
					want(t, "writing "+key, code(leader.Do(nodetest.ProduceRequest("t", 0, builder.Build()))), nil)
				}
				write("deleted", []byte("deleted"))
				c.leave(cluster)
				write("rewritten", []byte("rewritten"))
				write("deleted", nil)
				write("rewritten", []byte("rewritten"))
				write("last", []byte("last"))
				time.Sleep(c.away)

				cluster.Heal()
				if cluster.Node(3) == nil {
					cluster.Restart(3)
				}
				cluster.AwaitInSync("t", 0, 1, 2, 3)
				time.Sleep(3 * time.Minute)
				want(t, "the follower's records", leader.Values(stored(t, cluster, 3)), []string{"kept", "rewritten", "last"})
				want(t, "refills", strings.Count(cluster.Log(), "afresh"), c.refills)
			}, compacting...)
		})
	}
}

func deleteKey(t *testing.T, leader *nodetest.Client, key string) {
	tombstone := batch.NewBuilder()
	tombstone.Add(time.Now().UnixMilli(), []byte(key), nil)
	want(t, "the tombstone", code(leader.Do(nodetest.ProduceRequest("t", 0, tombstone.Build()))), nil)
}

func TestALeaderThatNeverSawATombstoneKnowsThatAFollowerMayHaveMissedIt(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Produce("t", 0, "deleted")
		c.Stop(3)
		deleteKey(t, leader, "deleted")
		leader.Produce("t", 0, "kept")
		time.Sleep(10 * time.Minute) // node 3's last fetch may pass for a catch-up, which holds compaction back
		want(t, "the leader's records", leader.Values(stored(t, c, 1)), []string{"kept"})
		c.Wipe(2)
		c.Restart(2)
		c.AwaitInSync("t", 0, 1, 2)
		c.Stop(1)
		c.Restart(2, 3)
		c.AwaitInSync("t", 0, 2, 3)
		want(t, "the follower's records", c.Client(2).Values(stored(t, c, 3)), []string{"kept"})
	}, compacting...)
}

func TestARefillThatOutlastsTheTombstonesEndsAndMissesNone(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Produce("t", 0, "early")
		deleteKey(t, leader, "early")
		leader.Produce("t", 0, "deleted")
		var kept []string
		for i := range 100 {
			kept = append(kept, strconv.Itoa(i))
			leader.Produce("t", 0, kept[i])
		}
		time.Sleep(3 * time.Minute)
		c.Wipe(3)
		c.SetLatency(1, 3, 3*time.Second) // for each batch
		c.Restart(3)
		time.Sleep(30 * time.Second)
		deleteKey(t, leader, "deleted")
		leader.Produce("t", 0, "last")
		time.Sleep(8 * time.Minute)
		c.SetLatency(1, 3, 0)
		c.AwaitInSync("t", 0, 1, 2, 3)
		time.Sleep(3 * time.Minute)
		want(t, "the follower's records", c.Client(1).Values(stored(t, c, 3)), append(kept, "last"))
		want(t, "refills", strings.Count(c.Log(), "afresh"), 0)
	}, compacting...)
}

func sendAs(to *nodetest.Client, producer int64, sequence int32) kmsg.Response {
	builder := batch.Builder{ProducerID: producer, BaseSequence: sequence}
	builder.Add(time.Now().UnixMilli(), nil, []byte("x"))
	return to.Do(nodetest.ProduceRequest("t", 0, builder.Build()))
}

func TestARefilledReplicaKnowsTheRetryOfABatchThatWasDeleted(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		want(t, "the first try", code(sendAs(c.Client(1), 5, 0)), nil)
		want(t, "the new start", deleteRecords(c.Client(1), 1).LowWatermark, 1)
		c.Wipe(1)
		c.Leader("t", 0, 1)
		c.Restart(1)
		c.AwaitInSync("t", 0, 1, 2, 3)
		c.PowerCut(1, 1)
		c.Restart(1)
		c.AwaitInSync("t", 0, 1, 2, 3)
		answer := nodetest.Produced(sendAs(lead(c), 5, 0))
		want(t, "the retry's error and offset", []int64{int64(answer.ErrorCode), answer.BaseOffset}, []int64{0, 0})
	})
}

func TestAProducerThatWaitedForRoomKeepsItsOrder(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		want(t, "the one producer", code(sendAs(c.Client(1), 1, 0)), nil)
		time.Sleep(15*time.Minute - 11*time.Second)
		leader := c.Client(1)
		for id := range int64(1002) { // more than the partition can wait for
			want(t, "a new producer", code(sendAs(leader, 2+id, 7)), error(kerr.NotEnoughReplicas))
		}
		time.Sleep(12 * time.Second)
		want(t, "the next batch of a forgotten one", code(sendAs(leader, 2, 8)), error(kerr.NotEnoughReplicas))
		want(t, "the next batch of the last", code(sendAs(leader, 1003, 8)), error(kerr.OutOfOrderSequenceNumber))
		want(t, "its first", code(sendAs(leader, 1003, 7)), nil)
		want(t, "its next", code(sendAs(leader, 1003, 8)), nil)
	}, "producer.id.max.count=1")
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
			// The replica must not join the ISR before it has been told to start afresh.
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
