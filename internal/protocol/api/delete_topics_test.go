package api_test

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func sendDeleteTopics(n *nodetest.Node, version int16, topics ...kmsg.DeleteTopicsRequestTopic) []kmsg.DeleteTopicsResponseTopic {
	req := &kmsg.DeleteTopicsRequest{Version: version, TimeoutMillis: 30_000, Topics: topics}
	if version < 6 {
		for _, topic := range topics {
			req.TopicNames = append(req.TopicNames, *topic.Topic)
		}
	}
	return n.Do(req).(*kmsg.DeleteTopicsResponse).Topics
}

func TestATopicDeletedAndMadeAgainStartsAfresh(t *testing.T) {
	atAdminVersions(t, kmsg.DeleteTopics, func(t *testing.T, n *nodetest.Node, version int16) {
		old := n.CreateTopic("t", 2, "cleanup.policy=compact")
		n.Produce("t", 0, "old", "older")
		result := sendDeleteTopics(n, version, kmsg.DeleteTopicsRequestTopic{Topic: new("t")})[0]
		wantItemError(t, "t", result.ErrorCode, result.ErrorMessage, nil)
		if *result.Topic != "t" || version >= 6 && result.TopicID != old {
			t.Errorf("got %+v", result)
		}
		if id := n.CreateTopic("t", 1); id == old || n.Produce("t", 0, "new") != 0 ||
			settingOf(t, n, topicConfigs, "t", "cleanup.policy") != "delete" {
			t.Error("the new topic has the old one's id, offsets or settings")
		}
		if got := n.PowerCut(1).ReadAll("t", 0); !slices.Equal(got, []string{"new"}) {
			t.Errorf("after a power cut the topic holds %q", got)
		}
	})
}

func TestDeleteTopicsLeavesWhatIsNamedAmbiguously(t *testing.T) {
	n := nodetest.Start(t)
	ids := map[string][16]byte{}
	for _, name := range []string{"by-id", "twice", "two-ways", "both"} {
		ids[name] = n.CreateTopic(name, 1)
	}
	results := sendDeleteTopics(n, 6, []kmsg.DeleteTopicsRequestTopic{
		{TopicID: ids["by-id"]}, {Topic: new("twice")}, {Topic: new("twice")}, {Topic: new("two-ways")}, {TopicID: ids["two-ways"]},
		{Topic: new("both"), TopicID: ids["both"]}, {}, {Topic: new("no such")}, {TopicID: [16]byte{9}},
	}...)
	want := map[string]*kerr.Error{
		"by-id": nil, "twice": kerr.InvalidRequest, "two-ways": kerr.InvalidRequest, "both": kerr.InvalidRequest,
		"id 0": kerr.InvalidRequest, "no such": kerr.UnknownTopicOrPartition, "id 9": kerr.UnknownTopicID,
	}
	for _, result := range results {
		name := fmt.Sprint("id ", result.TopicID[0])
		if result.Topic != nil {
			name = *result.Topic
		}
		wantItemError(t, name, result.ErrorCode, result.ErrorMessage, want[name])
	}
	if left := describePage(n, 100, nil).Topics; len(results) != len(want) || len(left) != 3 {
		t.Errorf("%d results, and %d topics are left", len(results), len(left))
	}
}

func TestDeletionCanBeTurnedOff(t *testing.T) {
	n := nodetest.Start(t, "delete.topic.enable=false")
	n.CreateTopic("t", 1)
	for version, want := range map[int16]*kerr.Error{2: kerr.InvalidRequest, 3: kerr.TopicDeletionDisabled} {
		if got := sendDeleteTopics(n, version, kmsg.DeleteTopicsRequestTopic{Topic: new("t")})[0].ErrorCode; got != want.Code {
			t.Errorf("v%d: got %d, want %v", version, got, want)
		}
	}
	n.Produce("t", 0, "still here")
}

func TestADeletedTopicsPartitionsDoNotWaitForEachOthersFsyncs(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		const partitions = 64
		n.CreateTopic("wide", partitions)
		for partition := range int32(partitions) {
			n.Produce("wide", partition, "v")
		}
		consumer, last := n.Connect(), longFetch(1, 1)
		last.Topics[0].Topic, last.Topics[0].Partitions[0].Partition = "wide", partitions-1
		consumer.Send(last)
		synctest.Wait()
		n.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSyncDir {
				time.Sleep(10 * time.Millisecond)
			}
			return nil
		})
		began := time.Now()
		n.Send(&kmsg.DeleteTopicsRequest{TimeoutMillis: 30_000, TopicNames: []string{"wide"}})
		consumer.Receive()
		if time.Since(began) != 0 {
			t.Errorf("a parked fetch learned of it after %v", time.Since(began))
		}
		n.Receive()
		if time.Since(began) > 100*time.Millisecond {
			t.Errorf("the deletion took %v", time.Since(began))
		}
		n.FS.SetHook(nil)
	})
}
