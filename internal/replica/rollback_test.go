package replica_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func restore(t *testing.T, c *nodetest.Cluster, id int32, backup *vfs.Memory, name string) {
	t.Helper()
	if err := c.Restore(id, backup, name); err != nil {
		t.Fatal(err)
	}
}

func acceptLoss(t *testing.T, c *nodetest.Cluster, at int32) {
	t.Helper()
	resp := c.Client(at).Do(&kmsg.ElectLeadersRequest{Version: 2, ElectionType: 1, TimeoutMillis: 5000}).(*kmsg.ElectLeadersResponse)
	if len(resp.Topics) != 1 || resp.Topics[0].Partitions[0].ErrorCode != 0 {
		t.Fatalf("the unclean election was answered with %+v", resp)
	}
}

// wantEverywhere waits until all three are in sync, and checks what they hold.
func wantEverywhere(t *testing.T, c *nodetest.Cluster, values ...string) {
	t.Helper()
	c.AwaitInSync("t", 0, 1, 2, 3)
	time.Sleep(time.Second)
	want(t, "the records", c.AtLeader("t", 0).ReadAll("t", 0), values)
	for _, id := range c.IDs() {
		want(t, fmt.Sprint("the records on node ", id), c.Client(id).Values(stored(t, c, id)), values)
	}
}

func TestAnOlderCopyOfTheLeaderLosesNothing(t *testing.T) {
	for _, restored := range []string{"", "logs"} {
		for _, copyAge := range []time.Duration{0, time.Minute} {
			for _, killed := range [][]int32{{1}, {1, 2}, {1, 2, 3}} {
				t.Run(fmt.Sprintf("%q from %v before, %v killed", restored, copyAge, killed), func(t *testing.T) {
					inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
						c.Client(1).Produce("t", 0, "a")
						backup := c.Backup(1)
						time.Sleep(copyAge)
						c.Client(1).Produce("t", 0, "b")
						c.SetQuorum(false) // so that the ISR stays as it is
						c.Kill(killed...)
						restore(t, c, 1, backup, restored)
						c.SetQuorum(true)
						for _, id := range killed {
							c.Restart(id)
							time.Sleep(10 * time.Second)
						}
						c.AtLeader("t", 0).Produce("t", 0, "c")
						wantEverywhere(t, c, "a", "b", "c")
					})
				})
			}
		}
	}
}

func TestACopyOfACleanStopIsALostDiskOnceTheNodeHasRunAgain(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Stop(1)
		backup := c.Backup(1)
		c.Restart(1)
		c.AwaitInSync("t", 0, 1, 2, 3)
		c.AtLeader("t", 0).Produce("t", 0, "a")
		c.Kill(1, 2, 3)
		restore(t, c, 1, backup, "")
		c.Restart(1)
		time.Sleep(time.Minute)
		want(t, "the trusted replicas", len(meta.Except(c.State("t", 0).Trusted(), 2, 3)), 0)
		want(t, "whether the node said so", strings.Contains(c.Log(), "this node's logs are an older copy"), true)
		c.Restart(2, 3)
		wantEverywhere(t, c, "a")
	})
}

func TestAfterAPowerCutOfAllAnyTwoResume(t *testing.T) {
	for _, back := range [][]int32{{1, 2}, {3, 1}, {2, 3}} {
		inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
			c.Client(1).Produce("t", 0, "a")
			c.PowerCut(1, 1, 2, 3)
			c.Restart(back...)
			c.AwaitInSync("t", 0, back...)
			c.AtLeader("t", 0).Produce("t", 0, "b")
			want(t, "the records", c.AtLeader("t", 0).ReadAll("t", 0), []string{"a", "b"})
		})
	}
}

func TestAFollowerThatIsBehindWhatItAcknowledgedIsNotTrusted(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		backup := c.Backup(2)
		c.Client(1).Produce("t", 0, "a")
		restore(t, c, 2, backup, "logs")
		for _, id := range []int32{1, 3} {
			c.SetStoreLatency(id, 100*time.Millisecond) // so that the node is back before the controller misses it
		}
		c.Restart(2)
		c.Await("its leader to notice", func() bool { return strings.Contains(c.Log(), "a replica that restarted has lost records") })
		wantEverywhere(t, c, "a")
		want(t, "the unverified replicas", c.State("t", 0).Unverified, nil)
	})
}

// The old leader's record x has a later epoch than y, which is committed in its place.
func TestACopyFromBeforeATruncationDoesNotWinByItsEpoch(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leadAlone := func(id int32, value string) {
			c.Await("the leader", func() bool { return c.State("t", 0).Leader == id })
			want(t, "the answer", code(c.Client(id).Do(produce(1, time.Second, value))), nil)
		}
		c.Partition(1, 2, stalled)
		c.Partition(1, 3, stalled)
		leadAlone(1, "y")
		c.Partition(2, 3, stalled)
		moveLeader(t, c, 2)
		leadAlone(2, "x")
		backup := c.Backup(2)
		moveLeader(t, c, 1)
		c.Heal()
		c.Await("y to be committed", func() bool { return partitionOn(c, 1).HighWatermark().Offset == 1 })

		c.Kill(1, 2, 3)
		restore(t, c, 2, backup, "")
		c.Restart(1, 2, 3)
		wantEverywhere(t, c, "y")
	}, "log.flush.offset.checkpoint.interval.ms=3600000", "broker.session.timeout.ms=60000")
}

func moveLeader(t *testing.T, c *nodetest.Cluster, to int32) {
	t.Helper()
	editRecord(t, c, func(p *meta.Partition) { p.Leader, p.LeaderEpoch = to, p.LeaderEpoch+1 })
}

func editRecord(t *testing.T, c *nodetest.Cluster, change func(*meta.Partition)) {
	t.Helper()
	view := c.View()
	err := view.Update(context.Background(), func(edit *meta.Edit) error {
		record := view.Topic("t").Partitions[0]
		change(&record)
		edit.SetPartition(view.Topic("t"), 0, record)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	synctest.Wait()
}

func TestAFollowerKeepsCommittedRecordsThatItsLeaderLacks(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		backup := c.Backup(1)
		c.Client(1).Produce("t", 0, "b")
		time.Sleep(2 * time.Second)
		c.Stop(2, 3) // with min.insync.replicas=1 that leaves no replica to compare with
		c.Kill(1)
		restore(t, c, 1, backup, "")
		c.Restart(1)
		c.AtLeader("t", 0).Produce("t", 0, "c")
		c.Restart(2, 3)
		time.Sleep(time.Minute)
		want(t, "the records on node 2", c.Client(2).Values(stored(t, c, 2)), []string{"a", "b"})
		want(t, "how many replicas are ahead", len(c.State("t", 0).Ahead), 2)
		want(t, "whether the log names the command", strings.Contains(c.Log(), "pawl topic elect --unclean"), true)

		acceptLoss(t, c, 1)
		wantEverywhere(t, c, "a", "c")
	}, "min.insync.replicas=1")
}

func TestAnInSyncFollowerDeposesALeaderThatLacksCommittedRecords(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		c.Partition(1, 3, stalled)
		c.Client(1).Do(produce(-1, time.Minute, "b"))
		time.Sleep(2 * time.Second)
		editRecord(t, c, func(p *meta.Partition) { p.Leader, p.LeaderEpoch, p.ISR = 3, p.LeaderEpoch+1, p.Replicas })
		c.Heal()
		c.Leader("t", 0, 3)
		wantEverywhere(t, c, "a", "b")
	})
}

func TestAPartitionWhoseReplicasAreAllSuspectWaitsForAnOperator(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		c.Stop(3)
		c.AtLeader("t", 0).Produce("t", 0, "b")
		c.Wipe(1)
		c.Wipe(2)
		c.Restart(1, 2, 3)
		time.Sleep(time.Hour)
		want(t, "the leader", c.State("t", 0).Leader, meta.NoLeader)
		want(t, "whether the log names the command", strings.Contains(c.Log(), "pawl topic elect --unclean"), true)

		acceptLoss(t, c, 1)
		wantEverywhere(t, c, "a")
	})
}

func TestATopicThatAskedForTheDefaultGainsReplicasAsNodesArrive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 1)
		c.Client(1).CreateTopic("t", 1)
		c.Client(1).Produce("t", 0, "a")
		c.CreateTopicOn("chosen", []int32{1})
		err := c.View().Update(t.Context(), func(edit *meta.Edit) error {
			edit.PutTopic(&meta.Topic{Name: "released", ID: [16]byte{1}, Partitions: []meta.Partition{{Replicas: []int32{1}}}})
			return nil
		})
		want(t, "the error", err, nil)
		c.Add()
		c.Add()
		wantEverywhere(t, c, "a")
		want(t, "the replicas that a user chose", c.State("chosen", 0).Replicas, []int32{1})
		want(t, "those of an older topic", c.State("released", 0).Replicas, []int32{1})
		want(t, "whether that is reported", strings.Contains(c.Log(), "topics=1 such_as=[released]"), true)

		c.Client(1).Do(&kmsg.AlterPartitionAssignmentsRequest{TimeoutMillis: 1000,
			AllowReplicationFactorChange: true, Topics: []kmsg.AlterPartitionAssignmentsRequestTopic{{
				Topic: "t", Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{Replicas: []int32{2}}},
			}}})
		time.Sleep(time.Minute)
		want(t, "the replicas after a user took some away", c.State("t", 0).Replicas, []int32{2})
	})
}

func TestAReplicaThatWasAheadDoesNotDeposeItsLeaderOnceItFollowsAgain(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		backup := c.Backup(1)
		c.Client(1).Produce("t", 0, "b")
		time.Sleep(2 * time.Second)
		c.Stop(2, 3)
		c.Kill(1)
		restore(t, c, 1, backup, "")
		c.Restart(1)
		c.AtLeader("t", 0).Produce("t", 0, "c")
		c.AtLeader("t", 0).Produce("t", 0, "d")
		c.Restart(2, 3)
		c.Await("both to be ahead", func() bool { return len(c.State("t", 0).Ahead) == 2 })
		epoch := c.State("t", 0).LeaderEpoch

		// The records that the followers kept are deleted, so nothing is left to disagree about.
		want(t, "the error", partitionOn(c, 1).Leadership().DeleteBefore(3), nil)
		wantEverywhere(t, c)
		want(t, "the leader epoch", c.State("t", 0).LeaderEpoch, epoch)
		want(t, "the replicas that are ahead", len(c.State("t", 0).Ahead), 0)
	}, "min.insync.replicas=1")
}

func TestTopicsOfOnePartitionSpreadTheirLeadersAsNodesArrive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const topics = 60
		c := nodetest.StartCluster(t, 1)
		for i := range topics {
			c.Client(1).CreateTopic(fmt.Sprint("t", i), 1)
		}
		c.Add()
		c.Add()
		time.Sleep(2 * time.Minute)
		leaders := map[int32]bool{}
		for i := range topics {
			leaders[c.State(fmt.Sprint("t", i), 0).Leader] = true
		}
		want(t, "the nodes that lead", leaders, map[int32]bool{1: true, 2: true, 3: true})
	})
}

// A stamp is an empty file, which a tool that tidies directories may delete.
func TestAFollowerWhoseStampWasDeletedCatchesUpAfterATruncation(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		logs := testbed.DataDir + "/logs/"
		entries, err := c.Disk(1).List(logs)
		want(t, "the error", err, nil)
		for _, entry := range entries {
			if strings.HasPrefix(entry.Name, "@stamp-") {
				want(t, "the error", c.Disk(1).Remove(logs+entry.Name), nil)
			}
		}
		c.Partition(1, 2, stalled)
		c.Partition(1, 3, stalled)
		want(t, "the answer", code(c.Client(1).Do(produce(1, time.Second, "dropped"))), nil)
		c.Client(c.Leader("t", 0, 1)).Produce("t", 0, "a")
		c.Heal()
		wantEverywhere(t, c, "a")
	})
}

// Each change to a topic costs every node a pass over all of that topic's partitions.
func TestTheCommitsThatFollowACrashOfAllEachChangeFewTopics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const topics, partitions = 8, 150
		c := nodetest.StartCluster(t, 3)
		for i := range topics {
			c.Client(1).CreateTopic(fmt.Sprint("t", i), partitions)
		}
		c.Kill(1, 2, 3)
		c.Restart(1)
		var commits, changedTopics atomic.Int64
		c.Node(1).Cluster.Listen(func(delta meta.Delta) {
			commits.Add(1)
			changedTopics.Add(int64(len(delta.Topics)))
		})
		c.Restart(2, 3)
		time.Sleep(time.Minute)
		c.AwaitInSync("t0", 0, 1, 2, 3)
		if changedTopics.Load() > 3*commits.Load() {
			t.Errorf("%d commits changed %d topics", commits.Load(), changedTopics.Load())
		}
	})
}

func TestWithFsyncOffAnElectionDoesNotWaitForAReplicaThatNothingCanHeal(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		id := c.View().Topic("t").ID
		c.SetQuorum(false)
		c.Kill(2, 3)
		for range 2 {
			want(t, "the answer", code(c.Client(1).Do(produce(1, time.Second, "only here"))), nil)
		}
		time.Sleep(time.Minute) // for a checkpoint
		c.Kill(1)
		segment := fmt.Sprintf("/data/logs/t-0.%x/%020d.log", id[:], 0)
		data, err := vfs.ReadFile(c.Disk(1), segment)
		want(t, "the error", errors.Join(err, vfs.ReplaceFile(c.Disk(1), segment, data[:len(data)-1])), nil)
		c.SetQuorum(true)
		c.Restart(1, 2, 3)
		wantEverywhere(t, c, "a")
	}, "log.fsync.enable=false")
}

func TestAnOlderCopyDoesNotWinByTheUncommittedTailOfOneLogOfASchedulePair(t *testing.T) {
	for _, back := range [][]int32{{1, 2, 3}, {1, 2}, {2, 1}} {
		inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
			c.Client(1).CreateTopic("__scheduled.t", -1)
			c.Client(1).Produce("t", 0, "a")
			c.SetQuorum(false) // so that the followers stay in sync while they lag in the target
			for _, id := range []int32{2, 3} {
				c.SetDiskHook(id, func(op vfs.Op) error {
					if strings.Contains(op.Path, "/t-0.") {
						return failWrites(op)
					}
					return nil
				})
			}
			for range 3 {
				want(t, "the answer", code(c.Client(1).Do(produce(1, time.Second, "x"))), nil)
			}
			backup := c.Backup(1)
			scheduled := batch.NewBuilder()
			scheduled.Add(time.Now().UnixMilli(), nil, []byte("later"), batch.Header{Key: "deliver-after", Value: []byte("2m")})
			want(t, "the answer", code(c.Client(1).Do(nodetest.ProduceRequest("__scheduled.t", 0, scheduled.Build()))), nil)

			c.Kill(1, 2, 3)
			c.SetDiskHook(2, nil)
			c.SetDiskHook(3, nil)
			c.SetQuorum(true)
			restore(t, c, 1, backup, "")
			for _, id := range back {
				c.Restart(id)
			}
			time.Sleep(3 * time.Minute)
			want(t, "whether it is delivered", slices.Contains(c.AtLeader("t", 0).ReadAll("t", 0), "later"), true)
		})
	}
}
