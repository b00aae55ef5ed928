package meta

import (
	"context"
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func follow(t *testing.T, files vfs.FS) *Cluster {
	t.Helper()
	store, err := OpenFile(files, journalPath)
	if err != nil {
		t.Fatal(err)
	}
	c, err := Follow(store)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func update(t *testing.T, c *Cluster, plan func(*Edit)) {
	t.Helper()
	if err := c.Update(t.Context(), func(e *Edit) error { plan(e); return nil }); err != nil {
		t.Fatal(err)
	}
}

func newTopic(name string, partitions int) *Topic {
	topic := &Topic{Name: name, ID: uuid.New(), Settings: map[string]string{"retention.ms": "5"}}
	for range partitions {
		topic.Partitions = append(topic.Partitions,
			Partition{Replicas: []int32{1, 2}, Leadership: Leadership{Leader: 1, ISR: []int32{1, 2}}})
	}
	return topic
}

func TestEverythingOutlastsARestart(t *testing.T) {
	files := vfs.NewMemory()
	c := follow(t, files)
	topic, moved := newTopic("orders", 3), Leadership{Leader: 2, LeaderEpoch: 4, ISR: []int32{2}}
	quota := Quota{Entity{"client-id": new("a/b\n"), "user": nil}, map[string]float64{"producer_byte_rate": 5}}
	update(t, c, func(e *Edit) {
		e.SetCluster("id", SupportedLevel)
		e.PutNode(Node{ID: 1, Host: "host", Port: 9})
		e.PutTopic(&Topic{Name: topic.Name, ID: topic.ID, Partitions: topic.Partitions[:2]})
		e.SetSettings(AllNodes, map[string]string{"k": "v"})
		e.SetQuota(quota)
		e.ReserveProducerIDs(10)
	})
	before := c.Topic("orders")
	update(t, c, func(e *Edit) { e.SetPartition(topic, 1, Partition{Leadership: moved}) })
	update(t, c, func(e *Edit) { e.PutTopic(topic) })
	topic.Partitions[1].Leadership, topic.Partitions[1].Revision = moved, c.Topic("orders").Partitions[1].Revision
	if before.Partitions[1].LeaderEpoch != 0 {
		t.Error("a topic changed after it was given out")
	}

	for _, c := range []*Cluster{c, follow(t, files.PowerCut(1))} {
		var next int64
		update(t, c, func(e *Edit) { next = e.ReserveProducerIDs(1) })
		got := []any{c.ID(), c.Nodes(), c.Topics(), c.TopicByID(topic.ID), c.PartitionCount(), c.Settings(AllNodes), c.Quotas(), next}
		want := []any{"id", []Node{{ID: 1, Host: "host", Port: 9}}, []*Topic{topic}, topic, 3,
			map[string]string{"k": "v"}, []Quota{quota}, int64(10)}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
	}
}

func TestATopicMadeAgainStartsAfresh(t *testing.T) {
	files := vfs.NewMemory()
	c := follow(t, files)
	var deleted []*Topic
	c.Listen(func(d Delta) { deleted = append(deleted, d.Deleted...) })
	first, second := newTopic("t", 1), newTopic("t", 1)
	update(t, c, func(e *Edit) { e.PutTopic(first) })
	update(t, c, func(e *Edit) { e.SetPartition(first, 0, Partition{Leadership: Leadership{Leader: 2, LeaderEpoch: 7}}) })
	update(t, c, func(e *Edit) { e.DeleteTopic(first) })
	update(t, c, func(e *Edit) { e.PutTopic(second) })
	if len(deleted) != 1 || deleted[0].ID != first.ID || c.TopicByID(first.ID) != nil {
		t.Errorf("the listener saw the deletion of %v", deleted)
	}
	if got := follow(t, files).Topic("t"); !reflect.DeepEqual(got, second) {
		t.Errorf("got %+v", got)
	}
}

// rival is a Store on which another node reserves producer ids just before the
// first commit.
type rival struct {
	Store
	struck bool
}

func (r *rival) Commit(ctx context.Context, txn Txn) (int64, error) {
	if !r.struck {
		r.struck = true
		if _, err := r.Store.Commit(ctx, put(producerIDsKey, envelope[int]{recordVersion, 500})); err != nil {
			return 0, err
		}
	}
	return r.Store.Commit(ctx, txn)
}

func TestAnUpdateThatLosesARaceIsPlannedAgain(t *testing.T) {
	store, _ := openStore(t, vfs.NewMemory())
	c, err := Follow(&rival{Store: store})
	if err != nil {
		t.Fatal(err)
	}
	var planned []int64
	update(t, c, func(e *Edit) { planned = append(planned, e.ReserveProducerIDs(10)) })
	if !reflect.DeepEqual(planned, []int64{0, 500}) {
		t.Errorf("planned %v", planned)
	}
}

func TestARecordOfALaterVersionIsRefusedByName(t *testing.T) {
	store, _ := openStore(t, vfs.NewMemory())
	commit(t, store, put("topic/t", json.RawMessage(`{"v":2,"data":7}`)))
	if _, err := Follow(store); err == nil || !strings.Contains(err.Error(), "newer Pawl") {
		t.Errorf("got %v", err)
	}
}
