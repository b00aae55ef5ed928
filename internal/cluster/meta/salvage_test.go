package meta

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// lostCluster returns the metadata of a cluster in which node 1 has each kind of replica.
func lostCluster(t *testing.T, directory uuid.UUID) []Entry {
	c, topic := follow(t, vfs.NewMemory()), newTopic("t", 5)
	topic.ScheduleTopicID = uuid.New()
	update(t, c, func(e *Edit) {
		e.SetCluster("id", SupportedLevel)
		e.PutNode(Node{ID: 1, Directory: directory})
		e.PutNode(Node{ID: 2})
		e.PutRegistration(2, Registration{Epoch: 1})
		e.PutTopic(topic)
		e.SetSettings(AllNodes, map[string]string{"k": "v"})
		e.ReserveProducerIDs(10)
	})
	update(t, c, func(e *Edit) {
		e.SetPartition(topic, 1, Partition{Replicas: []int32{2, 1}, Leadership: Leadership{Leader: 2, LeaderEpoch: 7, ISR: []int32{2}}})
		e.SetPartition(topic, 2, Partition{Replicas: []int32{2, 3}, Leadership: Leadership{Leader: 2, ISR: []int32{2, 3}}})
		e.SetPartition(topic, 3, Partition{Leadership: Leadership{Leader: NoLeader, LeaderEpoch: math.MaxInt32 - 100, ELR: []int32{1}}})
		e.SetPartition(topic, 4, Partition{
			Replicas: []int32{3, 1, 2}, Adding: []int32{3}, Removing: []int32{2}, Leadership: Leadership{Leader: 2, ISR: []int32{1, 2}},
		})
	})
	entries, err := c.store.Read(t.Context(), "")
	if err != nil {
		t.Fatal(err)
	}
	return entries
}

func TestARecoveryLeavesEverythingToTheSurvivorAndRepeatsNoNumber(t *testing.T) {
	directory, files := uuid.New(), vfs.NewMemory()
	salvage, err := Recover(lostCluster(t, directory), Survivor{ID: 1, Directory: directory})
	if err == nil {
		err = WriteFile(files, journalPath, salvage.Entries)
	}
	if err != nil {
		t.Fatal(err)
	}
	c := follow(t, files)
	var got []string
	for _, p := range c.Topic("t").Partitions {
		got = append(got, fmt.Sprint(p.Replicas, p.Adding, p.Removing, p.Leader, p.ISR, p.LeaderEpoch, p.MinISR(2)))
	}
	const want = `[1 2] [2] [] 1 [1] 1000000 1
[2 1] [2] [] 1 [1] 1000007 1
[2 3 1] [2 3] [1] 1 [1] 1000000 1
[1 2] [2] [] 1 [1] 2147483597 1
[3 1] [3] [] 1 [1] 1000000 1`
	if strings.Join(got, "\n") != want {
		t.Errorf("the partitions are\n%s", strings.Join(got, "\n"))
	}
	var producerID int64
	update(t, c, func(e *Edit) { producerID = e.ReserveProducerIDs(1) })
	if c.ID() != "id" || producerID != 10+1<<40 || len(c.Nodes()) != 1 || len(c.Registrations()) != 0 ||
		c.Settings(AllNodes)["k"] != "v" || c.Topic(ScheduleTopicPrefix+"t") == nil {
		t.Errorf("cluster %q has producer id %d, nodes %v and topics %v", c.ID(), producerID, c.Nodes(), c.Topics())
	}
}

func TestARecoverySaysWhatMayBeLost(t *testing.T) {
	directory := uuid.New()
	for survivor, want := range map[Survivor]string{
		{ID: 1, Directory: directory}:                 "[2] [1]",
		{ID: 1, Directory: directory, Unsynced: true}: "[2] [0 1 3 4]",
		{ID: 1, Directory: uuid.New()}:                "[2] [0 1 3 4]",
		{ID: 1}:                                       "[0 1 2 3 4] []",
	} {
		salvage, err := Recover(lostCluster(t, directory), survivor)
		if got := fmt.Sprint(salvage.Missing["t"], salvage.Doubtful["t"]); got != want || salvage.Partitions != 5 || err != nil {
			t.Errorf("from %+v: got %s and %v, not %s", survivor, got, err, want)
		}
	}
}
