package api_test

import (
	"bytes"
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

func TestMetadataIsEncodedAsKmsgEncodesItInEveryVersion(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		topic, node := n.Cluster.Topic("t"), n.Cluster.Nodes()[0]
		operations := n.Do(&kmsg.MetadataRequest{
			Version: 10, IncludeClusterAuthorizedOperations: true, IncludeTopicAuthorizedOperations: true,
		}).(*kmsg.MetadataResponse)
		known := kmsg.MetadataResponseTopic{Topic: &topic.Name, TopicID: topic.ID}
		known.AuthorizedOperations = operations.Topics[0].AuthorizedOperations
		for i, p := range topic.Partitions {
			known.Partitions = append(known.Partitions, kmsg.MetadataResponseTopicPartition{
				Partition: int32(i), Leader: 1, LeaderEpoch: p.LeaderEpoch, Replicas: []int32{1}, ISR: []int32{1},
			})
		}
		unknown := kmsg.MetadataResponseTopic{
			Topic: new("none"), ErrorCode: kerr.UnknownTopicOrPartition.Code, AuthorizedOperations: known.AuthorizedOperations,
		}
		for version := int16(0); version <= 13; version++ {
			want := &kmsg.MetadataResponse{
				Version: version, Brokers: []kmsg.MetadataResponseBroker{{NodeID: 1, Host: node.Host, Port: node.Port}},
				ClusterID: new(n.Cluster.ID()), ControllerID: 1, AuthorizedOperations: operations.AuthorizedOperations,
				Topics: []kmsg.MetadataResponseTopic{known, unknown},
			}
			got := n.Do(&kmsg.MetadataRequest{
				Version: version, Topics: []kmsg.MetadataRequestTopic{{Topic: known.Topic}, {Topic: unknown.Topic}},
				IncludeClusterAuthorizedOperations: true, IncludeTopicAuthorizedOperations: true,
			})
			if !bytes.Equal(got.AppendTo(nil), want.AppendTo(nil)) {
				t.Errorf("v%d: got %+v, want %+v", version, got, want)
			}
		}
	}, "auto.create.topics.enable=false")
}
