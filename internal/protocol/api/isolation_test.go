package api_test

import (
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAParkedCommittedFetchWakesWhenTheTransactionEnds(t *testing.T) {
	for _, c := range []struct{ session, commit bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
			succeed(t, p.Write("t", 0, "in"))
			n.Produce("t", 0, "after")
			consumer, req := n.Connect(), nodetest.FetchRequest("t", 0)
			req.IsolationLevel = 1
			if c.session {
				req.SessionEpoch = 0
				req.SessionID = consumer.Do(req).(*kmsg.FetchResponse).SessionID
				req.SessionEpoch, req.Topics = 1, nil
			}
			req.MaxWaitMillis = 30_000
			consumer.Send(req)
			time.Sleep(time.Second)
			if _, fetches, _ := n.Replicas.Parked(); fetches != 1 {
				t.Fatalf("%+v: %d fetches are parked", c, fetches)
			}
			began := time.Now()
			succeed(t, p.End(c.commit))
			got := nodetest.Fetched(consumer.Receive())[0]
			if time.Since(began) > 0 || got.LastStableOffset != 3 || (len(got.AbortedTransactions) == 0) != c.commit {
				t.Errorf("%+v: after %v, got %+v", c, time.Since(began), got)
			}
			wantValues(t, n.Committed(got), map[bool][]string{true: {"in", "after"}, false: {"after"}}[c.commit]...)
		})
	}
}

func TestCommittedOffsetLookupsStopAtAnOpenTransaction(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		n.Produce("t", 0, "before")
		time.Sleep(time.Second)
		began := time.Now().UnixMilli()
		succeed(t, p.Write("t", 0, "in"))
		find := func() (found [2]int64) {
			for i, timestamp := range []int64{replica.Latest, began} {
				found[i] = n.Do(&kmsg.ListOffsetsRequest{Version: 11, ReplicaID: -1,
					IsolationLevel: 1, Topics: []kmsg.ListOffsetsRequestTopic{{
						Topic: "t", Partitions: []kmsg.ListOffsetsRequestTopicPartition{{CurrentLeaderEpoch: -1, Timestamp: timestamp}},
					}}}).(*kmsg.ListOffsetsResponse).Topics[0].Partitions[0].Offset
			}
			return found
		}
		during := find()
		succeed(t, p.End(true))
		if after := find(); during != [2]int64{1, -1} || after != [2]int64{3, 1} {
			t.Errorf("got %v during it and %v after", during, after)
		}
	})
}

func TestOldConsumersStepOverMarkers(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		succeed(t, p.Write("t", 0, "first"), p.End(true))
		for range 3 {
			succeed(t, p.Add("t", 0), p.End(false))
		}
		n.Produce("t", 0, "next")
		for version := range int16(4) {
			req := nodetest.FetchRequest("t", 1)
			req.Version, req.Topics[0].Partitions[0].PartitionMaxBytes = version, 100 // one marker's worth
			var got kmsg.MessageV0
			messages := nodetest.Fetched(n.Do(req))[0].RecordBatches
			_ = got.ReadFrom(messages)
			if got.Offset != 5 || !strings.Contains(string(messages), "next") {
				t.Errorf("v%d: got %q", version, messages)
			}
		}
	})
}

func TestCompactionRespectsOpenAndAbortedTransactions(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		n.CreateTopic("c", 1, "cleanup.policy=compact", "segment.ms=1000", "min.cleanable.dirty.ratio=0", "delete.retention.ms=1000")
		compact := func(filler string) {
			for range 3 {
				time.Sleep(2 * time.Second)
				n.Produce("c", 0, filler)
			}
			time.Sleep(2 * time.Second)
		}
		succeed(t, p.Write("c", 0, "k"), p.Write("c", 0, "k"), p.End(true))
		succeed(t, p.Write("c", 0, "k"), p.Write("c", 0, "x"), p.End(false))
		time.Sleep(2 * time.Second)
		succeed(t, p.Write("c", 0, "k"))
		compact("f")
		got, open := n.ReadCommitted("c", 0)
		wantValues(t, got, "k")
		if !open {
			t.Error("the open transaction holds nothing back")
		}
		succeed(t, p.End(false))
		compact("f")
		n = n.Restart()
		got, _ = n.ReadCommitted("c", 0)
		wantValues(t, got, "k", "f", "f")
		wantValues(t, n.ReadAll("c", 0), "k", "f", "f")
	}, "log.cleaner.backoff.ms=500")
}
