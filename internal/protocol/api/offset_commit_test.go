package api_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// offsetCommitRequest commits, from outside the group, partition 0 of topic t.
func offsetCommitRequest(n *nodetest.Node, version int16, group string, offset int64) *kmsg.OffsetCommitRequest {
	return &kmsg.OffsetCommitRequest{Version: version, Group: group, Generation: -1,
		RetentionTimeMillis: -1, Topics: []kmsg.OffsetCommitRequestTopic{{
			Topic: "t", TopicID: n.Cluster.Topic("t").ID,
			Partitions: []kmsg.OffsetCommitRequestTopicPartition{{Offset: offset, Timestamp: -1, LeaderEpoch: 4, Metadata: new("note")}},
		}}}
}

// wantGroupOffsets fetches group g's offsets of these partitions of t, or else all.
func wantGroupOffsets(t *testing.T, n *nodetest.Node, version int16, want string, partitions ...int32) {
	t.Helper()
	req := &kmsg.OffsetFetchRequest{Version: version, Group: "g", Groups: []kmsg.OffsetFetchRequestGroup{{Group: "g"}}}
	if partitions != nil {
		req.Topics = []kmsg.OffsetFetchRequestTopic{{Topic: "t", Partitions: partitions}}
		req.Groups[0].Topics = []kmsg.OffsetFetchRequestGroupTopic{{Topic: "t", TopicID: n.Cluster.Topic("t").ID, Partitions: partitions}}
	}
	resp := n.Do(req).(*kmsg.OffsetFetchResponse)
	var got []string
	show := func(code int16, p kmsg.OffsetFetchResponseTopicPartition) {
		got = append(got, fmt.Sprintf("%d=%d/%d/%s", p.Partition, p.Offset, p.LeaderEpoch, *p.Metadata))
		wantCode(t, "a partition", code|p.ErrorCode, nil)
	}
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			show(resp.ErrorCode, p)
		}
	}
	for _, g := range resp.Groups {
		wantCode(t, "the group", g.ErrorCode, nil)
		for _, topic := range g.Topics {
			if topic.Topic != "t" && topic.TopicID != n.Cluster.Topic("t").ID {
				t.Errorf("got the topic %+v", topic)
			}
			for _, p := range topic.Partitions {
				show(g.ErrorCode, kmsg.OffsetFetchResponseTopicPartition(p))
			}
		}
	}
	if strings.Join(got, " ") != want {
		t.Errorf("got the offsets %q, want %q", got, want)
	}
}

func TestOffsetCommitAnswersForEachPartition(t *testing.T) {
	atGroupVersions(t, kmsg.OffsetCommit, func(t *testing.T, n *nodetest.Node, version int16) {
		req := offsetCommitRequest(n, version, "g", 5)
		req.Topics[0].Partitions = append(req.Topics[0].Partitions,
			kmsg.OffsetCommitRequestTopicPartition{Partition: 1, Metadata: new(strings.Repeat("x", 4097))},
			kmsg.OffsetCommitRequestTopicPartition{Partition: 3})
		req.Topics = append(req.Topics, kmsg.OffsetCommitRequestTopic{
			Topic: "none", TopicID: [16]byte{1}, Partitions: req.Topics[0].Partitions[:1],
		})
		topics := n.Do(req).(*kmsg.OffsetCommitResponse).Topics
		for i, want := range []*kerr.Error{nil, kerr.OffsetMetadataTooLarge, kerr.UnknownTopicOrPartition} {
			wantCode(t, fmt.Sprint("partition ", i), topics[0].Partitions[i].ErrorCode, want)
		}
		since := func(first int16, before, after *kerr.Error) *kerr.Error {
			return map[bool]*kerr.Error{false: before, true: after}[version >= first]
		}
		wantCode(t, "an unknown topic", topics[1].Partitions[0].ErrorCode, since(10, kerr.UnknownTopicOrPartition, kerr.UnknownTopicID))
		req.Group, req.Generation = "none", 1
		if version > 0 {
			got := n.Do(req).(*kmsg.OffsetCommitResponse).Topics[0].Partitions[0].ErrorCode
			wantCode(t, "a member of no group", got, since(9, kerr.IllegalGeneration, kerr.GroupIDNotFound))
		}
		wantGroupOffsets(t, n.PowerCut(1), 8, map[bool]string{false: "0=5/-1/note", true: "0=5/4/note"}[version >= 6])
	})
}

func TestOffsetFetchGivesChosenPartitionsOrAll(t *testing.T) {
	atGroupVersions(t, kmsg.OffsetFetch, func(t *testing.T, n *nodetest.Node, version int16) {
		wantGroupOffsets(t, n, version, "0=-1/-1/", 0)
		n.Do(offsetCommitRequest(n, 8, "g", 5))
		first := map[bool]string{false: "0=5/-1/note", true: "0=5/4/note"}[version >= 5]
		wantGroupOffsets(t, n, version, first+" 9=-1/-1/", 0, 9, 0)
		if version >= 2 {
			wantGroupOffsets(t, n, version, first)
		}
		wantGroupOffsets(t, n, version, "", []int32{}...)
	})
}

func TestOffsetFetchEchoesATopicWithNoPartitions(t *testing.T) {
	onGroupNode(t, func(t *testing.T, n *nodetest.Node) {
		req := &kmsg.OffsetFetchRequest{Version: 5, Group: "g", Topics: []kmsg.OffsetFetchRequestTopic{{Topic: "t"}}}
		if got := n.Do(req).(*kmsg.OffsetFetchResponse).Topics; len(got) != 1 || got[0].Topic != "t" || len(got[0].Partitions) > 0 {
			t.Errorf("got %+v", got)
		}
	})
}

func TestOffsetFetchPutsErrorsWhereEachVersionHasThem(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		fetch := func(version int16) *kmsg.OffsetFetchResponse {
			unknown := []kmsg.OffsetFetchRequestGroupTopic{{TopicID: [16]byte{1}, Partitions: []int32{0}}}
			return n.Do(&kmsg.OffsetFetchRequest{
				Version: version, Group: "g", Topics: []kmsg.OffsetFetchRequestTopic{{Topic: "t", Partitions: []int32{0}}},
				Groups: []kmsg.OffsetFetchRequestGroup{{Group: "g", Topics: unknown}, {Group: "g"}},
			}).(*kmsg.OffsetFetchResponse)
		}
		wantCode(t, "v1", fetch(1).Topics[0].Partitions[0].ErrorCode, kerr.NotCoordinator)
		wantCode(t, "v2", fetch(2).ErrorCode, kerr.NotCoordinator)
		wantCode(t, "v8", fetch(8).Groups[0].ErrorCode, kerr.NotCoordinator)
		n.Do(&kmsg.FindCoordinatorRequest{})
		wantCode(t, "an unknown id", fetch(10).Groups[0].Topics[0].Partitions[0].ErrorCode, kerr.UnknownTopicID)
		wantCode(t, "a repeated group", fetch(10).Groups[1].ErrorCode, kerr.InvalidRequest)
	})
}

func TestOffsetDeleteSparesWhatTheGroupReads(t *testing.T) {
	onGroupNode(t, func(t *testing.T, n *nodetest.Node) {
		req := &kmsg.OffsetDeleteRequest{Group: "g", Topics: []kmsg.OffsetDeleteRequestTopic{{
			Topic: "t", Partitions: []kmsg.OffsetDeleteRequestTopicPartition{{Partition: 0}, {Partition: 3}},
		}}}
		send := func() *kmsg.OffsetDeleteResponse { return n.Do(req).(*kmsg.OffsetDeleteResponse) }
		wantCode(t, "no group", send().ErrorCode, kerr.GroupIDNotFound)
		n.Do(offsetCommitRequest(n, 8, "g", 5))
		loneGroupMember(t, n, "g")
		wantCode(t, "a subscribed topic", send().Topics[0].Partitions[0].ErrorCode, kerr.GroupSubscribedToTopic)
		wantCode(t, "no partition", send().Topics[0].Partitions[1].ErrorCode, kerr.UnknownTopicOrPartition)
		time.Sleep(time.Minute)
		wantCode(t, "an empty group", send().Topics[0].Partitions[0].ErrorCode, nil)
		wantGroupOffsets(t, n.PowerCut(1), 8, "")
	})
}

func TestOffsetsGoWithTheirTopicOrTheirRetention(t *testing.T) {
	onGroupNode(t, func(t *testing.T, n *nodetest.Node) {
		// The record of a commit with its own retention has no topic id to go by.
		req := offsetCommitRequest(n, 2, "g", 5)
		req.RetentionTimeMillis = time.Hour.Milliseconds()
		n.Do(req)
		sendDeleteTopics(n, 6, kmsg.DeleteTopicsRequestTopic{Topic: new("t")})
		n.CreateTopic("t", 1)
		wantGroupOffsets(t, n, 8, "")

		n.Do(req)
		time.Sleep(59 * time.Minute)
		wantGroupOffsets(t, n, 8, "0=5/-1/note")
		time.Sleep(11 * time.Minute)
		wantGroupOffsets(t, n.Restart(), 8, "")
	})
}
