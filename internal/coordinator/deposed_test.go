package coordinator_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// A read is a request that a coordinator answers from memory. It returns the error code.
type read func(c *nodetest.Client, producerID int64) int16

// These are about the group g and the transactional id "id", and change nothing.
var reads = map[string]map[string]read{
	meta.OffsetsTopic: {
		"OffsetFetch": func(c *nodetest.Client, _ int64) int16 { return fetch(c).ErrorCode },
		"DescribeGroups": func(c *nodetest.Client, _ int64) int16 {
			return c.Do(&kmsg.DescribeGroupsRequest{Groups: []string{"g"}}).(*kmsg.DescribeGroupsResponse).Groups[0].ErrorCode
		},
		"ListGroups": func(c *nodetest.Client, _ int64) int16 {
			resp := c.Do(&kmsg.ListGroupsRequest{}).(*kmsg.ListGroupsResponse)
			return listed(resp.ErrorCode, len(resp.Groups))
		},
		"OffsetDelete of an offset that is not there": func(c *nodetest.Client, _ int64) int16 {
			return c.Do(&kmsg.OffsetDeleteRequest{Group: "g", Topics: []kmsg.OffsetDeleteRequestTopic{{
				Topic: "unread", Partitions: []kmsg.OffsetDeleteRequestTopicPartition{{}},
			}}}).(*kmsg.OffsetDeleteResponse).ErrorCode
		},
	},
	meta.TransactionsTopic: {
		"DescribeTransactions": func(c *nodetest.Client, _ int64) int16 { return c.Transaction("id").ErrorCode },
		"ListTransactions": func(c *nodetest.Client, _ int64) int16 {
			resp := c.Do(&kmsg.ListTransactionsRequest{DurationFilterMillis: -1}).(*kmsg.ListTransactionsResponse)
			return listed(resp.ErrorCode, len(resp.TransactionStates))
		},
		"EndTxn of a transaction that has ended": func(c *nodetest.Client, producerID int64) int16 {
			return c.Do(&kmsg.EndTxnRequest{
				Version: 3, TransactionalID: "id", ProducerID: producerID, Commit: true,
			}).(*kmsg.EndTxnResponse).ErrorCode
		},
	},
}

// listed takes an empty list for NOT_COORDINATOR, since that is how a list says so.
func listed(code int16, count int) int16 {
	if code == 0 && count == 0 {
		return kerr.NotCoordinator.Code
	}
	return code
}

// A readFixture is a cluster in which every read of one coordinator has something to find.
type readFixture struct {
	*nodetest.Cluster
	t          *testing.T
	topic      string
	leader     int32
	producerID int64
}

func inScene(t *testing.T, topic string, test func(readFixture)) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("unread", []int32{1})
		wantCode(t, "the commit", commit(c.AtLeader(meta.OffsetsTopic, 0), 1), nil)
		client := c.AtLeader(meta.TransactionsTopic, 0)
		producer := client.Producer("id", false)
		wantCode(t, "adding a partition", producer.Add("t", 0), nil)
		wantCode(t, "ending the transaction", producer.End(true), nil)
		s := readFixture{c, t, topic, c.Leader(topic, 0), client.Transaction("id").ProducerID}
		s.wantAnswers(s.leader)
		test(s)
	})
}

func inEachScene(t *testing.T, test func(readFixture)) {
	for topic := range reads {
		inScene(t, topic, test)
	}
}

func (s readFixture) wantAnswers(node int32) {
	s.t.Helper()
	for name, read := range reads[s.topic] {
		wantCode(s.t, name, read(s.Client(node), s.producerID), nil)
	}
}

// wantRefusal sends a read to the node that led at first.
func (s readFixture) wantRefusal(name string) {
	s.t.Helper()
	code := reads[s.topic][name](s.Client(s.leader), s.producerID)
	if code != kerr.NotCoordinator.Code && code != kerr.CoordinatorNotAvailable.Code {
		s.t.Errorf("%s: a deposed coordinator answered with %v", name, kerr.ErrorForCode(code))
	}
}

func TestADeposedCoordinatorThatIsCutOffAnswersNothingFromMemory(t *testing.T) {
	for topic := range reads {
		for name := range reads[topic] {
			inScene(t, topic, func(s readFixture) {
				s.SetStoreCut(s.leader, true)
				s.wantAnswers(s.Leader(topic, 0, s.leader))
				s.wantRefusal(name)
			})
		}
	}
}

func TestACoordinatorThatHearsLateOfItsSuccessorAnswersNothingFromMemory(t *testing.T) {
	for topic := range reads {
		for name := range reads[topic] {
			inScene(t, topic, func(s readFixture) {
				follower := s.Node(s.Followers(topic, 0)[0])
				s.SetStoreLatency(s.leader, 100*time.Millisecond)
				s.RevokeLease(s.leader)
				synctest.Wait()
				if follower.Cluster.Topic(topic).Partitions[0].Leader == s.leader {
					s.t.Fatal("no successor was elected")
				}
				s.wantRefusal(name)
			})
		}
	}
}

func logEnd(c *nodetest.Client, topic string) int64 { return c.Offset(topic, 0, -1) }

func TestCoordinatorsAnswerWhileTheMetadataStoreHasNoQuorum(t *testing.T) {
	inEachScene(t, func(s readFixture) {
		client := s.Client(s.leader)
		before := logEnd(client, s.topic)
		s.wantAnswers(s.leader)
		if written := logEnd(client, s.topic) - before; written != 0 {
			s.t.Errorf("with a quorum, reads wrote %d records", written)
		}

		s.SetQuorum(false)
		time.Sleep(time.Minute)
		s.wantAnswers(s.leader)

		// A successor reads the barriers, and finds the same state.
		s.SetQuorum(true)
		s.Stop(s.leader)
		s.wantAnswers(s.Leader(s.topic, 0, s.leader))
	})
}

func TestConcurrentReadsShareABarrier(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Leader(meta.OffsetsTopic, 0)
		clients := make([]*nodetest.Client, 50)
		for i := range clients {
			clients[i] = c.Client(leader)
		}
		c.SetQuorum(false)
		for _, client := range clients {
			client.Send(&kmsg.OffsetFetchRequest{Version: 7, Group: "g"})
		}
		for _, client := range clients {
			wantCode(t, "a fetch", client.Receive().(*kmsg.OffsetFetchResponse).ErrorCode, nil)
		}
		if barriers := logEnd(clients[0], meta.OffsetsTopic); barriers < 1 || barriers > 2 {
			t.Errorf("they wrote %d barriers", barriers)
		}
	})
}

func TestACoordinatorWithTooFewReplicasInSyncStillAnswersReads(t *testing.T) {
	inEachScene(t, func(s readFixture) {
		s.Stop(s.Followers(s.topic, 0)...)
		s.AwaitInSync(s.topic, 0, s.leader)
		s.wantAnswers(s.leader)
	})
}
