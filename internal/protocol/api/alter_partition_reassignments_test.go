package api_test

import (
	"strconv"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// moveOf moves partition 0. With no replicas it cancels.
func moveOf(topic string, replicas ...int32) kmsg.AlterPartitionAssignmentsRequestTopic {
	return kmsg.AlterPartitionAssignmentsRequestTopic{
		Topic: topic, Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{Replicas: replicas}},
	}
}

// askToMove allows another replication factor in v0 only.
func askToMove(c *nodetest.Client, version int16, moves ...kmsg.AlterPartitionAssignmentsRequestTopic) (codes []int16) {
	for _, topic := range c.Do(
		&kmsg.AlterPartitionAssignmentsRequest{Version: version, Topics: moves}).(*kmsg.AlterPartitionAssignmentsResponse).Topics {
		for _, p := range topic.Partitions {
			codes = append(codes, p.ErrorCode)
		}
	}
	return codes
}

func askForMoves(c *nodetest.Client) (moves []any) {
	for _, topic := range c.Do(&kmsg.ListPartitionReassignmentsRequest{}).(*kmsg.ListPartitionReassignmentsResponse).Topics {
		for _, p := range topic.Partitions {
			moves = append(moves, topic.Topic, p.Replicas, p.AddingReplicas, p.RemovingReplicas)
		}
	}
	return moves
}

func TestReplicasMoveAndChangeInNumberWithoutLosingARecord(t *testing.T) {
	amongNodes(t, 4, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{1})
		var written []string
		for i, target := range [][]int32{{1, 2, 3}, {4, 3}, {2}, {1, 4}} {
			written = append(written, strconv.Itoa(i))
			c.AtLeader("t", 0).Produce("t", 0, written[i])
			admin := c.Client(int32(i + 1))
			wantCode(t, "the move", askToMove(admin, 0, moveOf("t", target...))[0], nil)
			c.Await("the move", func() bool { return askForMoves(admin) == nil })
			c.AwaitInSync("t", 0, target...)
			c.AtLeader("t", 0).Produce("t", 0, "settled")
			got := c.AtLeader("t", 0).ReadAll("t", 0)
			if len(got) != 2*len(written) || got[2*i] != written[i] || len(c.State("t", 0).Replicas) != len(target) {
				t.Errorf("on %v it holds %v", c.State("t", 0).Replicas, got)
			}
		}
	})
}

func TestAReassignmentIsListedUntilItIsCanceled(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{1, 2})
		c.Cut(3, 1, testbed.Stalled)
		admin := c.Client(2)
		for want, move := range map[*kerr.Error]kmsg.AlterPartitionAssignmentsRequestTopic{
			kerr.NoReassignmentInProgress: moveOf("t"),
			kerr.InvalidReplicaAssignment: moveOf("t", 1, 9),
			kerr.InvalidReplicationFactor: moveOf("t", 1),
			kerr.UnknownTopicOrPartition:  moveOf("u", 1),
		} {
			wantCode(t, want.Message, askToMove(admin, 1, move)[0], want)
		}
		wantCode(t, "no replica", askToMove(admin, 0, moveOf("t", []int32{}...))[0], kerr.InvalidReplicaAssignment)
		wantPrinted(t, "named three times", "[0 0 42]", askToMove(admin, 1, moveOf("t", 3, 2), moveOf("t", 3, 2), moveOf("t", 3, 1)))
		wantPrinted(t, "listed", "t [3 2 1] [3] [1]", askForMoves(c.Client(3))...)
		c.Client(1).Produce("t", 0, "meanwhile")
		wantCode(t, "the cancel", askToMove(admin, 1, moveOf("t"))[0], nil)
		wantPrinted(t, "afterwards", "[] [2 1] 1", askForMoves(admin), c.State("t", 0).Replicas, c.Leader("t", 0))
	})
}

func TestMorePartitionsThanOneCommitHoldsAreReassignedAndElected(t *testing.T) {
	amongNodes(t, 2, func(t *testing.T, c *nodetest.Cluster) {
		const count = 300
		admin, move := c.Client(1), kmsg.AlterPartitionAssignmentsRequestTopic{Topic: "t"}
		askToCreate(admin, counted("t", count, 2))
		for i := range int32(count) {
			move.Partitions = append(move.Partitions,
				kmsg.AlterPartitionAssignmentsRequestTopicPartition{Partition: i, Replicas: []int32{2, 1}})
		}
		for _, code := range append(askToMove(admin, 1, move), askToElect(admin, 0, "")...) {
			wantCode(t, "a partition", code, nil)
		}
		for i, p := range c.Node(2).Cluster.Topic("t").Partitions {
			wantPrinted(t, strconv.Itoa(i), "[2 1] 2", p.Replicas, p.Leader)
		}
	})
}

func TestANodeIsRetiredOnceItIsEmptyAndStopped(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{3, 1})
		admin := c.Client(1)
		unregister := func() int16 {
			return admin.Do(&kmsg.UnregisterBrokerRequest{BrokerID: 3}).(*kmsg.UnregisterBrokerResponse).ErrorCode
		}
		c.Stop(3)
		wantCode(t, "it holds a replica", unregister(), kerr.InvalidRequest)
		askToMove(admin, 1, moveOf("t", 2, 1))
		c.Await("the move", func() bool { return askForMoves(admin) == nil })
		c.Restart(3)
		wantCode(t, "it runs", unregister(), kerr.InvalidRequest)
		c.Stop(3)
		wantCode(t, "it is empty and stopped", unregister(), nil)
		wantCode(t, "again", unregister(), kerr.BrokerIDNotRegistered)
		wantPrinted(t, "replicas without it, though it is a voter", "2", askToCreate(admin, counted("a", 1, -1))[0].ReplicationFactor)
		c.Restart(3)
		wantPrinted(t, "and when it is back", "3", askToCreate(admin, counted("b", 1, -1))[0].ReplicationFactor)
	})
}
