package api_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// commitAll commits an offset with this metadata in each of a topic's first partitions.
func commitAll(t *testing.T, n *nodetest.Node, group, topic string, partitions int32, metadata string) {
	t.Helper()
	offsets := make([]kmsg.OffsetCommitRequestTopicPartition, partitions)
	for i := range partitions {
		offsets[i] = kmsg.OffsetCommitRequestTopicPartition{Partition: i, Offset: 1, Metadata: &metadata}
	}
	n.Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: group})
	req := &kmsg.OffsetCommitRequest{
		Version: 8, Group: group, Generation: -1, Topics: []kmsg.OffsetCommitRequestTopic{{Topic: topic, Partitions: offsets}},
	}
	wantCode(t, "a commit", n.Do(req).(*kmsg.OffsetCommitResponse).Topics[0].Partitions[partitions-1].ErrorCode, nil)
}

func TestClientsThatAllAskForALargeAnswerAreEachAnswered(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("wide", 10_000)
		clients := make([]*nodetest.Client, 20)
		for i := range clients {
			clients[i] = n.Connect()
			clients[i].Send(&kmsg.MetadataRequest{Version: 7})
		}
		synctest.Wait() // together the answers would take several times the budget
		errs := make(chan error)
		for _, client := range clients {
			go func() {
				_, err := client.TryReceive()
				errs <- err
			}()
		}
		for range clients {
			if err := <-errs; err != nil {
				t.Errorf("a client got %v", err)
			}
		}
	}, "queued.max.request.bytes=1048576")
}

// fillState gives every request that lists something more than a reply may hold unasked.
func fillState(t *testing.T, n *nodetest.Node) {
	const many = 100
	long := strings.Repeat("x", 1000)
	n.CreateTopic("wide", many)
	commitAll(t, n, "hoard", "wide", many, strings.Repeat("m", 4096))
	producer := n.Producer("open", false)
	var partitions []int32
	for i := range int32(many) {
		partitions = append(partitions, i)
		b := batch.NewBuilder()
		b.ProducerID, b.ProducerEpoch, b.BaseSequence = int64(1000+i), 0, 0
		b.Add(time.Now().UnixMilli(), nil, []byte("v"))
		wantCode(t, "a produce", nodetest.Produced(n.Do(nodetest.ProduceRequest("t", 0, b.Build()))).ErrorCode, nil)
	}
	n.Do(producer.AddRequest("wide", partitions...))
	for i := range 10 {
		name := fmt.Sprint(long, i)
		commitAll(t, n, name, "t", 1, "")
		n.Producer(name, false)
		n.Do(&kmsg.AlterClientQuotasRequest{Entries: []kmsg.AlterClientQuotasRequestEntry{{
			Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "user", Name: &name}},
			Ops:    []kmsg.AlterClientQuotasRequestEntryOp{{Key: "producer_byte_rate", Value: 1}},
		}}})
	}
}

func TestNoLargeAnswerIsBuiltWhileOthersHoldTheMemoryForReplies(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		fillState(t, n)
		large := make([]byte, 10_000)
		join := &kmsg.JoinGroupRequest{
			Version: 3, Group: "members", SessionTimeoutMillis: 600_000, RebalanceTimeoutMillis: 600_000,
			ProtocolType: "connect", Protocols: []kmsg.JoinGroupRequestProtocol{{Name: "p", Metadata: large}},
		}
		joined := n.Do(join).(*kmsg.JoinGroupResponse)
		join.MemberID = joined.MemberID
		sync := &kmsg.SyncGroupRequest{Group: join.Group, Generation: joined.Generation, MemberID: joined.MemberID}
		sync.GroupAssignment = []kmsg.SyncGroupRequestGroupAssignment{{MemberID: joined.MemberID, MemberAssignment: large}}
		n.Do(sync)
		oldFetch := nodetest.FetchRequest("t", 0)
		oldFetch.Version = 3
		hoard := &kmsg.OffsetFetchRequest{Version: 7, Group: "hoard"}

		waited := func(req kmsg.Request) time.Duration {
			n.Connect().Send(hoard) // and its answer is never read
			synctest.Wait()
			began := time.Now()
			n.Do(req)
			return time.Since(began)
		}
		for _, req := range []kmsg.Request{
			hoard, sync, oldFetch,
			&kmsg.MetadataRequest{Version: 12},
			&kmsg.MetadataRequest{Version: 12, Topics: []kmsg.MetadataRequestTopic{{Topic: new("wide")}}},
			&kmsg.MetadataRequest{Version: 12, Topics: []kmsg.MetadataRequestTopic{{TopicID: n.Cluster.Topic("wide").ID}}},
			&kmsg.DescribeTopicPartitionsRequest{ResponsePartitionLimit: 1},
			&kmsg.DescribeTopicPartitionsRequest{
				ResponsePartitionLimit: 100, Topics: []kmsg.DescribeTopicPartitionsRequestTopic{{Topic: "wide"}},
			},
			&kmsg.DescribeLogDirsRequest{},
			&kmsg.DescribeConfigsRequest{
				Resources: []kmsg.DescribeConfigsRequestResource{{ResourceType: kmsg.ConfigResourceTypeBroker, ResourceName: "1"}},
			},
			&kmsg.DescribeClientQuotasRequest{},
			&kmsg.DescribeProducersRequest{Topics: []kmsg.DescribeProducersRequestTopic{{Topic: "t", Partitions: []int32{0}}}},
			&kmsg.DescribeTransactionsRequest{TransactionalIDs: []string{"open"}},
			&kmsg.ListTransactionsRequest{},
			&kmsg.DescribeGroupsRequest{Groups: []string{join.Group}},
			&kmsg.ListGroupsRequest{},
			&kmsg.FindCoordinatorRequest{Version: 4, CoordinatorKeys: make([]string, 100)},
			&kmsg.ElectLeadersRequest{},
			&kmsg.ListPartitionReassignmentsRequest{},
			join,
		} {
			if waited(req) == 0 {
				t.Errorf("%T did not wait for memory", req)
			}
		}
		if d := waited(&kmsg.MetadataRequest{Version: 12, Topics: []kmsg.MetadataRequestTopic{{Topic: new("t")}}}); d != 0 {
			t.Errorf("a small answer waited for %v", d)
		}
	}, "queued.max.request.bytes=65536")
}

func TestAnOffsetFetchIsRefusedForTheGroupsThatOverfillItsAnswer(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("wide", 200)
		req := &kmsg.OffsetFetchRequest{Version: 8}
		for i := range 42 {
			req.Groups = append(req.Groups, kmsg.OffsetFetchRequestGroup{Group: fmt.Sprint("g", i)})
			commitAll(t, n, req.Groups[i].Group, "wide", 200, strings.Repeat("m", 4096))
		}
		groups := n.Do(req).(*kmsg.OffsetFetchResponse).Groups
		wantCode(t, "the 40th group", groups[39].ErrorCode, nil)
		wantCode(t, "the 41st group", groups[40].ErrorCode, kerr.PolicyViolation)
		if n.ReceivedBytes > 32<<20 {
			t.Errorf("the answer has %d bytes", n.ReceivedBytes)
		}
		req.Groups = req.Groups[40:]
		wantCode(t, "asking again", n.Do(req).(*kmsg.OffsetFetchResponse).Groups[1].ErrorCode, nil)
	})
}
