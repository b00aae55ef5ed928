package api_test

import (
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// The values here are what Apache Kafka 4.4 answers where the protocol guide is silent.

func TestMetadataRefusesTopicIDsBeforeV12WithoutHangingUp(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := &kmsg.MetadataRequest{
			Version: 11, Topics: []kmsg.MetadataRequestTopic{{TopicID: n.Cluster.Topic("t").ID}, {Topic: new("t")}},
		}
		resp := n.Do(req).(*kmsg.MetadataResponse)
		if len(resp.Topics) != 2 || len(resp.Brokers) != 0 {
			t.Fatalf("got %+v", resp)
		}
		for _, topic := range resp.Topics {
			wantCode(t, *topic.Topic, topic.ErrorCode, kerr.InvalidRequest)
		}
	})
}

func TestAbortedTransactionsAreNullOrEmptyAsInKafka(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a")
		for _, c := range []struct {
			topic     string
			offset    int64
			isolation int8
			null      bool
		}{{"t", 0, 0, true}, {"t", 0, 1, false}, {"t", 1, 1, false}, {"t", 2, 1, true}, {"unknown", 0, 0, false}} {
			req := nodetest.FetchRequest(c.topic, c.offset)
			req.IsolationLevel = c.isolation
			if got := nodetest.Fetched(n.Do(req))[0].AbortedTransactions; (got == nil) != c.null {
				t.Errorf("%+v: got %#v", c, got)
			}
		}
	})
}

func TestOnlyIncrementalFetchesRotateASession(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a")
		s := openFetchSession(n.Connect(), 2)
		n.Produce("t", 1, "b")
		for _, want := range []string{"0:a 1:", "1:b"} {
			req := s.next(nil)
			req.MaxBytes = 1
			s.want(t, s.Do(req), want)
		}
	})
}

func TestAFetchThatEmptiesItsSessionIsStillAnswered(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 0, "a")
		s := openFetchSession(n.Connect(), 1)
		req := s.next(map[int32]int64{0: 0})
		req.ForgottenTopics = []kmsg.FetchRequestForgottenTopic{{Topic: "t", Partitions: []int32{0}}}
		s.want(t, s.Do(req), "0:a")
	})
}

func TestDeleteRecordsIsRefusedOnlyToAPurelyCompactedTopic(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		for policy, want := range map[string]*kerr.Error{"compact": kerr.PolicyViolation, "compact,delete": nil, "": nil} {
			topic := fmt.Sprint("policy", len(policy))
			n.CreateTopic(topic, 1, "cleanup.policy="+policy)
			wantCode(t, policy, deleteBefore(n, topic, 0, 0).ErrorCode, want)
		}
	})
}

func TestMetadataIgnoresABlankTopicOnlyBesideIDs(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := &kmsg.MetadataRequest{Version: 12, Topics: []kmsg.MetadataRequestTopic{{}}}
		wantCode(t, "alone", n.Do(req).(*kmsg.MetadataResponse).Topics[0].ErrorCode, kerr.InvalidRequest)
		req.Topics = append(req.Topics, kmsg.MetadataRequestTopic{TopicID: n.Cluster.Topic("t").ID})
		if got := n.Do(req).(*kmsg.MetadataResponse).Topics; len(got) != 1 || got[0].ErrorCode != 0 {
			t.Errorf("beside an id: got %+v", got)
		}
	})
}
