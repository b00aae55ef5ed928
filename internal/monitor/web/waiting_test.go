package web_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// expectOnly wants one parked request to match the filter.
func expectOnly(t *testing.T, p *port, filter string, want parked.Entry, remaining time.Duration) {
	t.Helper()
	if want.Topics == nil {
		want.Topics = []parked.Topic{}
	}
	want.Deadline, want.RemainingMs = time.Now().Add(remaining).UTC(), new(remaining.Milliseconds())
	equal(t, filter, ask[parked.Page](p, "/api/waiting?filter="+filter).Requests, []parked.Entry{want})
}

func TestAParkedFetchSaysWhoWaitsAndForHowManyBytes(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.port(1).expect("/api/waiting", http.StatusOK, `{"node":1,"total":0,"offset":0,"requests":[]}`)
		s.Client(1).CreateTopic("orders", 2)
		s.park("<b>billing</b>", "orders", 2, 2000)
		value := strings.Repeat("v", 500)
		s.Client(1).Produce("orders", 1, value)
		pass(15 * time.Second)
		expectOnly(t, s.port(1), "", parked.Entry{
			Purgatory: "fetch", Kind: "Fetch", ClientID: "<b>billing</b>", AgeMs: 15_000,
			Topics: []parked.Topic{{Name: "orders", Partitions: []int32{0, 1}}}, PartitionCount: 2,
			Missing: fmt.Sprintf("1,%03d of 2,000 bytes", len(nodetest.Batch(value))-1000),
		}, 45*time.Second)
		pass(45 * time.Second)
		equal(t, "after its deadline", ask[parked.Page](s.port(1), "/api/waiting").Total, 0)
	})
}

func TestParkedRequestsArePagedOldestFirstAndFiltered(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		topics := []string{"even", "odd"}
		for _, topic := range topics {
			s.Client(1).CreateTopic(topic, 1)
		}
		for i := range 5 {
			s.park(fmt.Sprint("Client-", i), topics[i%2], 1, 1)
			pass(time.Second)
		}
		for query, want := range map[string]string{
			"":                    "5: 01234",
			"limit=2":             "5: 01",
			"limit=2&offset=4":    "5: 4",
			"limit=0":             "5: ",
			"offset=2147483647":   "5: ",
			"filter=ODD":          "2: 13",
			"filter=client-4":     "1: 4",
			"filter=fet&offset=3": "5: 34",
			"filter=.*":           "0: ",
		} {
			page := ask[parked.Page](s.port(1), "/api/waiting?"+query)
			got := fmt.Sprint(page.Total, ": ")
			for _, r := range page.Requests {
				got += strings.TrimPrefix(r.ClientID, "Client-")
			}
			equal(t, query, got, want)
		}
	})
}

func TestAnEntryIsBoundedWhateverTheClientSent(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.Client(1).CreateTopic("wide", 300)
		s.park(strings.Repeat("€", 10_000), "wide", 300, 1)
		r := ask[parked.Page](s.port(1), "/api/waiting").Requests[0]
		equal(t, "partitions", []int{r.PartitionCount, len(r.Topics[0].Partitions)}, []int{300, 100})
		equal(t, "client id", r.ClientID, strings.Repeat("€", 1024/utf8.RuneLen('€'))+"…")
	})
}

func joinRequest(memberID string) *kmsg.JoinGroupRequest {
	return &kmsg.JoinGroupRequest{
		Version: 3, Group: "g", MemberID: memberID, SessionTimeoutMillis: 45_000, RebalanceTimeoutMillis: 30_000,
		ProtocolType: "test", Protocols: []kmsg.JoinGroupRequestProtocol{{Name: "range"}},
	}
}

func TestAParkedJoinOrSyncNamesTheMemberThatHoldsItUp(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.coordinator()
		slow, eager := s.as("slow"), s.as("eager")
		leader := slow.Do(joinRequest("")).(*kmsg.JoinGroupResponse).MemberID
		eager.Send(joinRequest(""))
		pass(10 * time.Second)
		want := parked.Entry{
			Purgatory: "group", Kind: "JoinGroup", ClientID: "eager", Subject: "g", AgeMs: 10_000,
			Missing: "1 of 2 members have joined; slow has not",
		}
		expectOnly(t, s.port(1), "", want, 20*time.Second)

		slow.Do(joinRequest(leader))
		joined := eager.Receive().(*kmsg.JoinGroupResponse)
		eager.Send(&kmsg.SyncGroupRequest{Group: "g", Generation: joined.Generation, MemberID: joined.MemberID})
		pass(10 * time.Second)
		want.Kind, want.Missing = "SyncGroup", "the leader, slow, has not sent the assignment"
		expectOnly(t, s.port(1), "", want, 20*time.Second)
	})
}

// stall holds up the operations of one kind on the files whose paths contain a text, until release.
func (s *site) stall(id int32, kind vfs.Kind, text string) (release func()) {
	released := make(chan struct{})
	s.SetDiskHook(id, nodetest.WithoutRedo(func(op vfs.Op) error {
		if op.Kind == kind && strings.Contains(op.Path, text) {
			<-released
		}
		return nil
	}))
	return func() { close(released) }
}

func TestACommitWaitsForItsMarkers(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		c := s.as("till")
		c.CreateTopic("orders", 1)
		producer := c.Producer("checkout", true)
		equal(t, "the producer's errors", []int16{producer.Init(), producer.Write("orders", 0, "v")}, []int16{0, 0})
		defer s.stall(1, vfs.OpSync, "orders")()
		c.Send(producer.EndRequest(true))
		pass(400 * time.Millisecond)
		expectOnly(t, s.port(1), "checkout", parked.Entry{
			Purgatory: "transaction", Kind: "Transaction", ClientID: "till",
			Subject: "checkout", AgeMs: 400, Missing: "0 of 1 commit markers are written",
			Topics: []parked.Topic{{Name: "orders", Partitions: []int32{0}}}, PartitionCount: 1,
		}, 600*time.Millisecond)

		s.as("heir").Send(&kmsg.InitProducerIDRequest{
			TransactionalID: new("checkout"), TransactionTimeoutMillis: 60_000, ProducerID: -1, ProducerEpoch: -1,
		})
		pass(time.Millisecond)
		s.port(1).expect("/api/waiting?filter=heir", http.StatusOK, `"kind":"Transaction","clientId":"heir","subject":"checkout"`)
	})
}

func TestAProduceNamesTheReplicaThatIsBehind(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		s.CreateTopicOn("orders", []int32{1, 2, 3})
		c := s.as("checkout")
		c.Produce("orders", 0, "first")
		s.Pause(3)
		c.Send(nodetest.ProduceRequest("orders", 0, nodetest.Batch(make([]string, 40)...)))
		pass(time.Second)
		expectOnly(t, s.port(1), "checkout", parked.Entry{
			Purgatory: "produce", Kind: "Produce", ClientID: "checkout", AgeMs: 1000, Missing: "replica 3 is 40 records behind",
			Topics: []parked.Topic{{Name: "orders", Partitions: []int32{0}}}, PartitionCount: 1,
		}, 29*time.Second)
		s.port(1).expectMetrics(map[string]float64{`pawl_replica_lag_records{replica="2"}`: 0, `pawl_replica_lag_records{replica="3"}`: 40})
	})
}

func TestARequestWaitsForANewCoordinatorToLoad(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		old := s.coordinator()
		s.CreateTopicOn("orders", []int32{old})
		commit(t, s.Client(old), "g", "orders", 0)
		pass(time.Second)
		for _, id := range meta.Except(s.IDs(), old) {
			defer s.stall(id, vfs.OpRead, meta.OffsetsTopic)()
		}
		s.Stop(old)
		heir := s.Leader(meta.OffsetsTopic, 0, old)
		s.Client(heir).Send(&kmsg.DescribeGroupsRequest{Groups: []string{"g"}})
		pass(time.Second)
		s.port(heir).expect("/api/waiting?filter=load", http.StatusOK,
			`"purgatory":"group_load","kind":"CoordinatorLoad","clientId":"","topics":[{"name":"__consumer_offsets","partitions":[0]}]`)
	})
}

func TestAProduceWaitsForThePendingRecordsToBeCounted(t *testing.T) {
	inBubble(t, 1, func(_ *testing.T, s *site) {
		const scheduleTopic = meta.ScheduleTopicPrefix + "orders"
		c := s.Client(1)
		c.CreateTopic("orders", 1)
		c.CreateTopic(scheduleTopic, 1)
		pass(time.Second)
		defer s.stall(1, vfs.OpRead, scheduleTopic)()
		c.Do(scheduleRequest("orders", "1h"))
		c.Send(scheduleRequest("orders", "1h"))
		pass(time.Millisecond)
		s.port(1).expect("/api/waiting", http.StatusOK,
			`"purgatory":"schedule","kind":"Produce","clientId":"","topics":[{"name":"`+scheduleTopic)
	}, set("schedule.max.pending.records=1"))
}
