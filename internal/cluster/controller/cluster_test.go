package controller_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// withRecord runs test on three nodes, of which the active controller leads t.
// All hold its one record.
func withRecord(t *testing.T, test func(c *nodetest.Cluster, leader int32), settings ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, settings...)
		synctest.Wait()
		leader := c.Node(1).Controller.ID()
		c.CreateTopicOn("t", append([]int32{leader}, meta.Except(c.IDs(), leader)...))
		c.Client(leader).Produce("t", 0, "first")
		test(c, leader)

		c.AwaitInSync("t", 0, 1, 2, 3)
		c.AtLeader("t", 0).Produce("t", 0, "last")
		if got := c.AtLeader("t", 0).ReadAll("t", 0); !slices.Equal(got, []string{"first", "last"}) {
			t.Errorf("it holds %q", got)
		}
	})
}

func TestAControllerThatFreezesIsReplacedAndJoinsAgain(t *testing.T) {
	withRecord(t, func(c *nodetest.Cluster, leader int32) {
		c.Pause(leader)
		began := time.Now()
		successor := c.Leader("t", 0, leader)
		if took := time.Since(began); took > 3100*time.Millisecond {
			t.Errorf("the failover took %v", took)
		}
		c.Resume(leader)
		c.AwaitInSync("t", 0, 1, 2, 3)
		if c.Leader("t", 0) != successor || c.Node(leader).Controller.Active() {
			t.Errorf("it took its places back: %+v", c.State("t", 0))
		}
	})
}

func TestALeaderThatReturnsWithAnEmptyDiskDoesNotLeadEvenAlone(t *testing.T) {
	withRecord(t, func(c *nodetest.Cluster, leader int32) {
		c.Kill(1, 2, 3)
		c.Wipe(leader)
		c.Restart(leader)
		time.Sleep(time.Minute)
		if state := c.State("t", 0); state.Leader != meta.NoLeader {
			t.Errorf("got %+v", state)
		}
		c.Restart(meta.Except(c.IDs(), leader)...)
	})
}

func TestAfterEveryNodeCrashedWithoutFsyncTheElectionWaitsForAll(t *testing.T) {
	withRecord(t, func(c *nodetest.Cluster, leader int32) {
		c.Kill(1, 2, 3)
		c.Wipe(leader)
		others := meta.Except(c.IDs(), leader)
		c.Restart(others[0])
		c.Kill(others[0])
		c.Restart(leader, others[1])
		time.Sleep(time.Minute)
		if state := c.State("t", 0); state.Leader != meta.NoLeader || !state.Suspect() {
			t.Errorf("got %+v", state)
		}
		c.Restart(others[0])
		c.Leader("t", 0, leader)
	}, "log.fsync.enable=false")
}
