package schedule_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// A cluster is three nodes, of which the first leads the pair.
type cluster struct {
	*nodetest.Cluster
	t *testing.T
}

func (c cluster) leader(except ...int32) user {
	return user{c.Client(c.Leader(target, 0, except...)), c.t}
}

func onCluster(t *testing.T, test func(*testing.T, cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := cluster{nodetest.StartCluster(t, 3, "auto.leader.rebalance.enable=false"), t}
		c.CreateTopicOn(target, []int32{1, 2, 3})
		c.leader().CreateTopic(scheduleTopic, -1)
		c.AwaitInSync(scheduleTopic, 0, 1, 2, 3)
		test(t, c)
	})
}

func steadily(i int) time.Duration { return time.Duration(i) * 50 * tick }

func TestAFailoverInMidDeliveryLosesAndRepeatsNothing(t *testing.T) {
	for name, fail := range map[string]func(cluster, int32){
		"stop":      func(c cluster, id int32) { c.Stop(id) },
		"kill":      func(c cluster, id int32) { c.Kill(id) },
		"power cut": func(c cluster, id int32) { c.PowerCut(1, id) },
		"wipe":      func(c cluster, id int32) { c.Wipe(id) },
	} {
		t.Run(name, func(t *testing.T) {
			onCluster(t, func(_ *testing.T, c cluster) {
				want := c.leader().scheduleMany(400, steadily)
				for range 3 {
					time.Sleep(1520 * tick)
					old := c.Leader(target, 0)
					fail(c, old)
					c.Leader(target, 0, old)
					c.Restart(old)
					c.AwaitInSync(target, 0, 1, 2, 3)
				}
				c.leader().after(25*time.Second, want...)
			})
		})
	}
}

func TestADeposedLeaderThatGoesOnDeliveringRepeatsNothing(t *testing.T) {
	for name, depose := range map[string]func(cluster){
		"isolated": func(c cluster) { c.Isolate(1) },
		"paused":   func(c cluster) { c.Pause(1) },
	} {
		t.Run(name, func(t *testing.T) {
			onCluster(t, func(_ *testing.T, c cluster) {
				want := c.leader().scheduleMany(400, steadily)
				time.Sleep(1520 * tick)
				depose(c)
				successor := c.Leader(target, 0, 1)
				time.Sleep(2 * time.Second)
				c.Heal()
				c.AwaitInSync(target, 0, 1, 2, 3)
				// What it delivered alone is gone, and it must not count on that when it leads again.
				admin := c.Client(successor)
				c.Await("the deposed leader to lead again", func() bool {
					admin.Do(&kmsg.ElectLeadersRequest{Version: 2, TimeoutMillis: 10_000})
					return c.State(target, 0).Leader == 1
				})
				c.leader().after(25*time.Second, want...)
			})
		})
	}
}

func TestADueRecordWaitsForACancelAboveTheHighWatermark(t *testing.T) {
	onCluster(t, func(t *testing.T, c cluster) {
		u := c.leader()
		u.schedule("cancelled", "deliver-after=1s", "schedule-id=a")
		u.schedule("kept", "deliver-after=1s", "schedule-id=b")
		c.Partition(1, 2, testbed.Stalled)
		u.Send(nodetest.ProduceRequest(scheduleTopic, 0, add(batch.NewBuilder(), "", "schedule-cancel=a").Build()))
		time.Sleep(2 * time.Second)
		c.Heal()
		if answer := nodetest.Produced(u.Receive()); answer.ErrorCode != 0 {
			t.Fatalf("got %+v", answer)
		}
		u.after(time.Second, "kept")
	})
}

func TestEveryReplicaKnowsTheCheckpointAndOnlyTheLeaderCounts(t *testing.T) {
	onCluster(t, func(t *testing.T, c cluster) {
		u := c.leader()
		u.schedule("a", "deliver-after=0")
		u.schedule("b", "deliver-after=20s")
		u.after(time.Second, "a")
		if got := u.deleteRecords(target, -1); got.ErrorCode != 0 {
			t.Fatalf("got %+v", got)
		}
		pending := func(id int32) int64 { return c.Node(id).Schedules.Pending() }
		if got := []int64{pending(1), pending(2), pending(3)}; !slices.Equal(got, []int64{1, 0, 0}) {
			t.Errorf("the nodes count %v", got)
		}
		c.Kill(1)
		u = c.leader(1)
		u.after(20*time.Second, "b")
		if u.Offset(target, 0, replica.Latest) != 2 {
			t.Error("a deleted delivery was repeated")
		}
	})
}

func TestAWallClockThatJumpsMakesNothingEarlyOrDouble(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := cluster{nodetest.StartCluster(t, 1, "connections.max.idle.ms=-1"), t}
		c.CreateTopicOn(target, []int32{1})
		u := c.leader()
		u.CreateTopic(scheduleTopic, -1)
		began := time.Now()
		u.schedule("a", "deliver-after=10s")
		u.schedule("b", "deliver-after=1h")
		u.after(9 * time.Second)
		c.MoveClock(-time.Minute, 1)
		u.after(time.Minute)
		u.after(time.Second+tick, "a")
		c.MoveClock(-time.Minute, 1)
		u.after(2*time.Minute, "a")

		c.MoveClock(day, 1)
		u.after(time.Minute, "a")
		u.schedule("c", "deliver-after=5s")
		u.after(5*time.Second-2*tick, "a")
		u.after(3*tick, "a", "c")
		// The node follows the jump after its trial, but an hour is still an hour.
		u.after(time.Hour-time.Since(began)-2*tick, "a", "c")
		u.after(3*tick, "a", "c", "b")
	})
}

func TestTheClockIsRecheckedOnceASecondForTheNodeAndOnlyWhileSomethingIsPending(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var looks atomic.Int64
		var aheadMs atomic.Int64
		c := nodetest.StartBed(t, testbed.Config{Nodes: 1, Adjust: func(_ int32, cfg *node.Config) {
			cfg.WallClock = func() time.Time {
				looks.Add(1)
				return time.Now().Add(time.Duration(aheadMs.Load()) * tick)
			}
		}})
		looksInAMinute := func() int64 {
			time.Sleep(time.Minute)
			looks.Store(0)
			time.Sleep(time.Minute)
			return looks.Load()
		}
		const partitions = 20
		client := c.Client(1)
		client.CreateTopic(target, partitions)
		client.CreateTopic(scheduleTopic, -1)
		for p := range int32(partitions) {
			client.Do(nodetest.ProduceRequest(scheduleTopic, p, add(batch.NewBuilder(), "a", "deliver-after=1h").Build()))
		}
		time.Sleep(clock.Trial + time.Minute) // and between two retention checks
		if got := looksInAMinute(); got < 59 || got > 61 {
			t.Errorf("%d looks while records are pending", got)
		}
		aheadMs.Store(time.Hour.Milliseconds())
		time.Sleep(clock.Trial + 3*time.Minute)
		if got := looksInAMinute(); got != 0 || len(c.Client(1).ReadAll(target, partitions-1)) != 1 {
			t.Errorf("%d looks after the jump, with %d pending", got, c.Node(1).Schedules.Pending())
		}
	})
}
