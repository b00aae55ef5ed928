package coordinator_test

import (
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// inCluster runs test on three nodes, with the topic t and both coordinators' topics,
// each of one partition.
func inCluster(t *testing.T, test func(*testing.T, *nodetest.Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, "offsets.topic.num.partitions=1", "transaction.state.log.num.partitions=1",
			"auto.leader.rebalance.enable=false")
		synctest.Wait()
		c.CreateTopicOn("t", []int32{1, 2, 3})
		for kind := range int8(2) {
			c.Client(1).Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: "g", CoordinatorType: kind})
		}
		test(t, c)
	})
}

func wantCode(t *testing.T, what string, got int16, want error) {
	t.Helper()
	if err := kerr.ErrorForCode(got); err != want { //nolint:errorlint // both are kerr's own values
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func commit(client *nodetest.Client, offset int64) int16 {
	return client.Do(&kmsg.OffsetCommitRequest{Version: 8, Group: "g", Generation: -1, Topics: []kmsg.OffsetCommitRequestTopic{{
		Topic: "t", Partitions: []kmsg.OffsetCommitRequestTopicPartition{{Offset: offset}},
	}}}).(*kmsg.OffsetCommitResponse).Topics[0].Partitions[0].ErrorCode
}

func fetch(client *nodetest.Client) *kmsg.OffsetFetchResponse {
	return client.Do(&kmsg.OffsetFetchRequest{
		Version: 7, Group: "g", Topics: []kmsg.OffsetFetchRequestTopic{{Topic: "t", Partitions: []int32{0}}},
	}).(*kmsg.OffsetFetchResponse)
}

func wantOffset(t *testing.T, client *nodetest.Client, want int64) {
	t.Helper()
	resp := fetch(client)
	wantCode(t, "fetching the offset", resp.ErrorCode, nil)
	if got := resp.Topics[0].Partitions[0].Offset; got != want {
		t.Fatalf("the offset is %d, not %d", got, want)
	}
}

// isolateFollowers keeps a partition's followers from acknowledging anything, and from taking over.
func isolateFollowers(c *nodetest.Cluster, topic string) {
	for _, id := range c.Followers(topic, 0) {
		c.HangDisk(id, vfs.OpSync)
	}
}

func TestACoordinatorLoadsOnceItsLogCanBeReadAgain(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		old := c.Leader(meta.OffsetsTopic, 0)
		wantCode(t, "the commit", commit(c.Client(old), 7), nil)
		mended := time.Now().Add(time.Minute)
		for _, id := range c.Followers(meta.OffsetsTopic, 0) {
			c.SetDiskHook(id, func(op vfs.Op) error {
				if op.Kind == vfs.OpRead && strings.Contains(op.Path, meta.OffsetsTopic) && time.Now().Before(mended) {
					return syscall.EIO
				}
				return nil
			})
		}
		c.Stop(old)
		next := c.Client(c.Leader(meta.OffsetsTopic, 0, old))
		wantCode(t, "the answer meanwhile", fetch(next).ErrorCode, kerr.CoordinatorNotAvailable)
		time.Sleep(2 * time.Minute)
		wantOffset(t, next, 7)
	})
}

func TestAGroupCoordinatorWithoutReplicasShowsNothingThatMayBeLost(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		client := c.AtLeader(meta.OffsetsTopic, 0)
		wantCode(t, "the first commit", commit(client, 1), nil)
		isolateFollowers(c, meta.OffsetsTopic)
		wantCode(t, "the commit that times out", commit(client, 2), kerr.CoordinatorNotAvailable)
		wantCode(t, "a fetch meanwhile", fetch(client).ErrorCode, kerr.CoordinatorNotAvailable)
		time.Sleep(time.Minute)
		wantCode(t, "the commit that is refused", commit(client, 3), kerr.CoordinatorNotAvailable)
		c.Heal()
		c.AwaitInSync(meta.OffsetsTopic, 0, 1, 2, 3)
		wantOffset(t, client, 2)
	})
}

func TestATransactionIsMarkedOnlyOnceItsDecisionIsReplicated(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		coordinator := c.Leader(meta.TransactionsTopic, 0)
		c.CreateTopicOn("alone", []int32{coordinator})
		client := c.Client(coordinator)
		producer := client.Producer("id", true)
		wantCode(t, "the write", producer.Write("alone", 0, "a"), nil)
		isolateFollowers(c, meta.TransactionsTopic)
		wantCode(t, "the commit that times out", producer.End(true), kerr.CoordinatorNotAvailable)
		time.Sleep(2 * time.Minute)
		if values, open := client.ReadCommitted("alone", 0); len(values) > 0 || !open {
			t.Fatalf("without replicas a consumer reads %v, and the transaction is open: %v", values, open)
		}
		c.Heal()
		time.Sleep(10 * time.Second)
		if values, open := client.ReadCommitted("alone", 0); len(values) != 1 || open {
			t.Fatalf("with them a consumer reads %v, and the transaction is open: %v", values, open)
		}
		wantCode(t, "the commit, sent again", producer.End(true), nil)
	})
}
