package node_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// logsOn returns the topics that have a log on a node's disk.
func logsOn(t *testing.T, c *nodetest.Cluster, id int32) (topics []string) {
	entries, err := c.Disk(id).List(testbed.DataDir + "/logs")
	must(t, err)
	for _, entry := range entries {
		if topic, _, isLog := strings.Cut(entry.Name, "-0."); isLog && entry.Dir {
			topics = append(topics, topic)
		}
	}
	return topics
}

// withBackup runs test on a lone node that has the topics old and new, with a backup
// from before new was made.
func withBackup(t *testing.T, test func(t *testing.T, c *nodetest.Cluster, backup *vfs.Memory)) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartBed(t, testbed.Config{Nodes: 1, OwnStore: true})
		c.Client(1).CreateTopic("old", 1)
		c.Client(1).Produce("old", 0, "a")
		backup := c.Backup(1)
		c.Client(1).CreateTopic("new", 1)
		c.Client(1).Produce("new", 0, "b")
		c.Client(1).Produce("old", 0, "c")
		test(t, c, backup)
	})
}

func wantRefusal(t *testing.T, c *nodetest.Cluster, cause string) {
	t.Helper()
	for range 2 { // the first attempt must leave the evidence as it is
		if err := fmt.Sprint(c.Bed.Restart(t.Context(), 1)); !strings.Contains(err, cause) || !strings.Contains(err, "/data/accept-loss") {
			t.Fatalf("want a refusal with %q and the remedy, got %v", cause, err)
		}
	}
}

func acceptLoss(t *testing.T, c *nodetest.Cluster) {
	t.Helper()
	must(t, vfs.ReplaceFile(c.Disk(1), testbed.DataDir+"/accept-loss", nil))
	c.Restart(1)
	if _, err := vfs.ReadFile(c.Disk(1), testbed.DataDir+"/accept-loss"); err == nil {
		t.Error("the file would accept the next loss too")
	}
}

func TestALoneNodeRefusesLogsThatAreGoneOrOlder(t *testing.T) {
	for name, lose := range map[string]func(c *nodetest.Cluster, backup *vfs.Memory) error{
		"gone": func(c *nodetest.Cluster, _ *vfs.Memory) error { return c.Disk(1).RemoveAll("/data/logs") },
		"an empty mount point": func(c *nodetest.Cluster, _ *vfs.Memory) error {
			return errors.Join(c.Disk(1).RemoveAll("/data/logs"), c.Disk(1).MkdirAll("/data/logs/lost+found"))
		},
		"older": func(c *nodetest.Cluster, backup *vfs.Memory) error { return c.Restore(1, backup, "logs") },
	} {
		t.Run(name, func(t *testing.T) {
			withBackup(t, func(t *testing.T, c *nodetest.Cluster, backup *vfs.Memory) {
				c.Stop(1)
				must(t, lose(c, backup))
				wantRefusal(t, c, "logs is missing, empty or older")
				acceptLoss(t, c)
				c.Client(1).Produce("new", 0, "d")
				c.Restart(1)
			})
		})
	}
}

func TestALoneNodeStartsFromABackupOfItsWholeDirectory(t *testing.T) {
	withBackup(t, func(t *testing.T, c *nodetest.Cluster, backup *vfs.Memory) {
		c.Stop(1)
		must(t, c.Restore(1, backup, ""))
		c.Restart(1)
		if got := c.Client(1).ReadAll("old", 0); !slices.Equal(got, []string{"a"}) {
			t.Errorf("it holds %q", got)
		}
	})
}

func TestAnOlderJournalDeletesNoLogAndRepeatsNoProducerID(t *testing.T) {
	for _, crashed := range []bool{false, true} {
		withBackup(t, func(t *testing.T, c *nodetest.Cluster, backup *vfs.Memory) {
			usedID, err := c.Node(1).Controller.NextProducerID(t.Context())
			must(t, err)
			if !crashed {
				c.Stop(1)
			}
			newer := c.Backup(1)
			must(t, c.Restore(1, backup, "metadata.journal"))
			if crashed {
				c.Restart(1) // no stamp lies between the copy and the crash
			} else {
				wantRefusal(t, c, "metadata.journal is older than logs")
				must(t, c.Restore(1, newer, "metadata.journal"))
				c.Restart(1)
				c.Stop(1)
				must(t, c.Restore(1, backup, "metadata.journal"))
				acceptLoss(t, c)
			}
			if id, _ := c.Node(1).Controller.NextProducerID(t.Context()); id <= usedID {
				t.Errorf("producer id %d follows %d", id, usedID)
			}
			c.Restart(1)
			if logs := logsOn(t, c, 1); !slices.Equal(logs, []string{"new", "old"}) || !strings.Contains(c.Log(), "keeping a log") {
				t.Errorf("the logs are %q", logs)
			}
			if got := c.Client(1).ReadAll("old", 0); !slices.Equal(got, []string{"a", "c"}) {
				t.Errorf("it holds %q", got)
			}
		})
	}
}

func TestANodeThatWasAwayDeletesWhatWasDeletedOrMoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3)
		for _, topic := range []string{"deleted", "kept", "moved"} {
			c.CreateTopicOn(topic, []int32{1, 2, 3})
			c.Client(1).Produce(topic, 0, "a")
		}
		c.Stop(3)
		c.Client(1).Do(&kmsg.DeleteTopicsRequest{TopicNames: []string{"deleted"}, TimeoutMillis: 1000})
		reassign(c, "moved", 1, 2)
		c.Restart(3)
		if logs := logsOn(t, c, 3); !slices.Equal(logs, []string{"kept"}) {
			t.Errorf("the logs are %q", logs)
		}
	})
}

func TestAClusterWhoseStoreWasRestoredLosesNoRecordAndNoLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3)
		c.CreateTopicOn("old", []int32{1, 2, 3})
		c.Client(1).Produce("old", 0, "a")
		snapshot, err := c.BackupStore(t.Context())
		must(t, err)
		c.CreateTopicOn("new", []int32{1, 2, 3})
		c.Client(1).Produce("new", 0, "b")
		c.Stop(1) // in the snapshot it is in sync, and leads
		c.AtLeader("old", 0).Produce("old", 0, "c")
		c.Stop(2, 3)

		must(t, c.RestoreStore(t.Context(), snapshot))
		c.Restart(1)
		time.Sleep(time.Minute)
		if leader := c.State("old", 0).Leader; leader != meta.NoLeader {
			t.Errorf("node %d leads", leader)
		}
		c.Restart(2, 3)
		electLongest(c)
		c.AwaitInSync("old", 0, 1, 2, 3)
		c.AtLeader("old", 0).Produce("old", 0, "d")
		if got := c.AtLeader("old", 0).ReadAll("old", 0); !slices.Equal(got, []string{"a", "c", "d"}) {
			t.Errorf("it holds %q", got)
		}
		for _, id := range c.IDs() {
			if logs := logsOn(t, c, id); !slices.Equal(logs, []string{"new", "old"}) {
				t.Errorf("node %d has the logs %q", id, logs)
			}
		}
	})
}

// electLongest is `pawl topic elect --unclean --all`.
func electLongest(c *nodetest.Cluster) {
	time.Sleep(time.Second)
	c.Client(1).Do(&kmsg.ElectLeadersRequest{Version: 2, ElectionType: 1, TimeoutMillis: 1000})
}

func TestARestoredStoreDoesNotServeAPartitionThatHasMovedAsEmpty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 2)
		c.CreateTopicOn("t", []int32{1})
		c.Client(1).Produce("t", 0, "a")
		snapshot, err := c.BackupStore(t.Context())
		must(t, err)
		reassign(c, "t", 2)
		c.Stop(1, 2)

		must(t, c.RestoreStore(t.Context(), snapshot))
		c.Restart(1, 2)
		time.Sleep(time.Minute)
		if leader := c.State("t", 0).Leader; leader != meta.NoLeader || !strings.Contains(c.Log(), "keeping a log") {
			t.Fatalf("node %d leads, or node 2 does not name its log", leader)
		}
		reassign(c, "t", 2, 1)
		electLongest(c)
		c.AwaitInSync("t", 0, 1, 2)
		if got := c.AtLeader("t", 0).ReadAll("t", 0); !slices.Equal(got, []string{"a"}) {
			t.Errorf("it holds %q", got)
		}
	})
}

func reassign(c *nodetest.Cluster, topic string, replicas ...int32) {
	c.Client(1).Do(&kmsg.AlterPartitionAssignmentsRequest{TimeoutMillis: 1000,
		AllowReplicationFactorChange: true, Topics: []kmsg.AlterPartitionAssignmentsRequestTopic{{
			Topic: topic, Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{Replicas: replicas}},
		}}})
	c.Await("the reassignment", func() bool { return slices.Equal(c.State(topic, 0).Replicas, replicas) })
}

// Node 3 dies before its stamp moves on, so it cannot tell that the metadata is older.
func TestARestoredStoreDoesNotElectANodeThatDiedJustAfterTheSnapshot(t *testing.T) {
	for _, order := range [][]int32{{1, 2, 3}, {3, 1, 2}} {
		synctest.Test(t, func(t *testing.T) {
			c := nodetest.StartCluster(t, 3)
			c.CreateTopicOn("t", []int32{1, 2, 3})
			c.Client(1).Produce("t", 0, "a")
			snapshot, err := c.BackupStore(t.Context())
			must(t, err)
			c.Kill(3)
			c.AwaitInSync("t", 0, 1, 2)
			c.Client(1).Produce("t", 0, "b")
			c.Stop(1, 2)

			must(t, c.RestoreStore(t.Context(), snapshot))
			for _, id := range order {
				c.Restart(id)
				time.Sleep(10 * time.Second)
			}
			electLongest(c)
			if got := c.AtLeader("t", 0).ReadAll("t", 0); !slices.Equal(got, []string{"a", "b"}) {
				t.Fatalf("node %d leads, and holds %q", c.Leader("t", 0), got)
			}
			c.AwaitInSync("t", 0, 1, 2, 3)
		})
	}
}

func TestARestoredStoreDoesNotDeleteAReplicaThatWasMovedBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 2)
		c.CreateTopicOn("t", []int32{1})
		c.Client(1).Produce("t", 0, "a")
		reassign(c, "t", 2)
		snapshot, err := c.BackupStore(t.Context())
		must(t, err)
		reassign(c, "t", 1)
		c.Stop(1, 2)

		must(t, c.RestoreStore(t.Context(), snapshot))
		for start := range 2 {
			c.Restart(1)
			if logs := logsOn(t, c, 1); !slices.Equal(logs, []string{"t"}) {
				t.Fatalf("after start %d, the node with the only copy has the logs %q", start+1, logs)
			}
		}
	})
}
