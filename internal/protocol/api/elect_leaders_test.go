package api_test

import (
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func askToElect(c *nodetest.Client, kind int8, topic string, partitions ...int32) (codes []int16) {
	req := &kmsg.ElectLeadersRequest{Version: 2, ElectionType: kind}
	if topic != "" {
		req.Topics = []kmsg.ElectLeadersRequestTopic{{Topic: topic, Partitions: partitions}}
	}
	for _, topic := range c.Do(req).(*kmsg.ElectLeadersResponse).Topics {
		for _, p := range topic.Partitions {
			codes = append(codes, p.ErrorCode)
		}
	}
	return codes
}

func TestElectLeadersReturnsLeadershipToThePreferredReplica(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{1, 2, 3})
		admin := c.Client(3)
		codes := askToElect(admin, 0, "t", 0, 1)
		wantCode(t, "it leads", codes[0], kerr.ElectionNotNeeded)
		wantCode(t, "no such partition", codes[1], kerr.UnknownTopicOrPartition)
		wantCode(t, "no such kind", askToElect(admin, 2, "t", 0)[0], kerr.InvalidRequest)
		wantCode(t, "too many", askToElect(admin, 0, "t", make([]int32, 10_001)...)[0], kerr.PolicyViolation)
		c.Stop(1)
		wantCode(t, "it is down", askToElect(admin, 0, "t", 0)[0], kerr.PreferredLeaderNotAvailable)
		c.Restart(1)
		c.AwaitInSync("t", 0, 1, 2, 3)
		time.Sleep(time.Minute)
		wantPrinted(t, "unasked", "2", c.Leader("t", 0))
		wantPrinted(t, "all that need it", "[0] []", askToElect(admin, 0, ""), askToElect(admin, 0, ""))
		c.Client(1).Produce("t", 0, "v")
	}, "auto.leader.rebalance.enable=false")
}

func TestLeadershipReturnsByItself(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{1, 2, 3})
		c.Restart(1)
		c.AwaitInSync("t", 0, 1, 2, 3)
		wantPrinted(t, "the wait", "10s", c.Await("its return", func() bool { return c.State("t", 0).Leader == 1 }).Round(time.Second))
	}, "leader.imbalance.check.interval.seconds=10")
}

func TestAReplicaThatIsBehindLeadsOnlyOnRequest(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		for _, topic := range []string{"elected", "set"} {
			c.CreateTopicOn(topic, []int32{1, 2}, "min.insync.replicas=1")
			c.Client(1).Produce(topic, 0, "kept")
		}
		c.Stop(2)
		c.Client(1).Produce("elected", 0, "lost")
		c.Stop(1)
		admin := c.Client(3)
		wantCode(t, "nobody is live", askToElect(admin, 1, "elected", 0)[0], kerr.EligibleLeadersNotAvailable)
		c.Restart(2)
		time.Sleep(time.Minute)
		wantPrinted(t, "unasked", "-1 -1", c.State("elected", 0).Leader, c.State("set", 0).Leader)
		wantCode(t, "the election", askToElect(admin, 1, "elected", 0)[0], nil)
		wantCode(t, "the setting", askToSet(admin, topicConfigs, "set", "unclean.leader.election.enable", "true"), nil)
		for _, topic := range []string{"elected", "set"} {
			wantValues(t, c.AtLeader(topic, 0).ReadAll(topic, 0), "kept")
		}
	})
}

func TestAClusterThatWasStoppedServesAgainFromAnyTwoNodes(t *testing.T) {
	for _, stops := range [][][]int32{{{1}, {2}, {3}}, {{1, 2, 3}}} {
		for left := int32(1); left <= 3; left++ {
			amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
				c.Client(1).CreateTopic("t", 3)
				for i := range int32(3) {
					c.AtLeader("t", i).Produce("t", i, "before")
				}
				began := time.Now()
				for _, nodes := range stops {
					c.Stop(nodes...)
				}
				again := meta.Except([]int32{1, 2, 3}, left)
				c.Restart(again...)
				for i := range int32(3) {
					c.AwaitInSync("t", i, again...)
					c.AtLeader("t", i).Produce("t", i, "after")
					wantValues(t, c.AtLeader("t", i).ReadAll("t", i), "before", "after")
				}
				if took := time.Since(began); took > 2*time.Second {
					t.Errorf("stopping %v and starting %v took %v", stops, again, took)
				}
			})
		}
	}
}
