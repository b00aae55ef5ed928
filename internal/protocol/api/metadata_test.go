package api_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func metadataOf(n *nodetest.Node, version int16, create bool, name string) kmsg.MetadataResponseTopic {
	req := &kmsg.MetadataRequest{Version: version, AllowAutoTopicCreation: create, Topics: []kmsg.MetadataRequestTopic{{Topic: &name}}}
	return n.Do(req).(*kmsg.MetadataResponse).Topics[0]
}

func TestMetadataCreatesATopicThatWorksAtOnce(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		for version := int16(0); version <= 13; version++ {
			name := fmt.Sprint("auto", version)
			got := metadataOf(n, version, true, name)
			if got.ErrorCode != 0 || len(got.Partitions) != 2 || got.Partitions[1].Leader != 1 || n.Produce(name, 1, "a") != 0 {
				t.Errorf("v%d: got %+v", version, got)
			}
		}
	}, "num.partitions=2")
}

func TestMetadataCreatesNothingUnlessBothSidesAllow(t *testing.T) {
	for _, allowed := range []bool{true, false} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			wantCode(t, "refused", metadataOf(n, 12, !allowed, "new").ErrorCode, kerr.UnknownTopicOrPartition)
			wantCode(t, "a bad name", metadataOf(n, 12, true, "../new").ErrorCode, kerr.InvalidTopicException)
			if topics := n.Cluster.Topics(); len(topics) != 1 {
				t.Errorf("there are %d topics", len(topics))
			}
		}, fmt.Sprint("auto.create.topics.enable=", allowed))
	}
}

func TestMetadataListsAllNoneOrByID(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		none, id := []kmsg.MetadataRequestTopic{}, n.Cluster.Topic("t").ID
		for want, req := range map[string]*kmsg.MetadataRequest{
			"v0 [0]":      {Version: 0, Topics: none},
			"v1 []":       {Version: 1, Topics: none},
			"v1 [0]":      {Version: 1},
			"v12 [0 100]": {Version: 12, Topics: []kmsg.MetadataRequestTopic{{TopicID: id}, {TopicID: id}, {TopicID: [16]byte{1}}}},
		} {
			var codes []int16
			for _, topic := range n.Do(req).(*kmsg.MetadataResponse).Topics {
				codes = append(codes, topic.ErrorCode)
			}
			if got := fmt.Sprintf("v%d %v", req.Version, codes); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
	})
}

func TestMetadataThatCreatesAJustDeletedTopicAgainDoesNotListItYet(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		deletion := &kmsg.DeleteTopicsRequest{TopicNames: []string{"t"}}
		n.Do(deletion)
		got := metadataOf(n, 6, true, "t")
		wantCode(t, "at once", got.ErrorCode, kerr.UnknownTopicOrPartition)
		if len(got.Partitions) > 0 {
			t.Errorf("it lists %d partitions", len(got.Partitions))
		}
		wantCode(t, "asking again", metadataOf(n, 6, false, "t").ErrorCode, nil)

		n.Do(deletion)
		time.Sleep(10 * time.Second)
		wantCode(t, "ten seconds after a deletion", metadataOf(n, 6, true, "t").ErrorCode, nil)
	})
}
