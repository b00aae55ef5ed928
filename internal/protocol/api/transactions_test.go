package api_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// inBothProtocols runs a test with a producer whose transactional id is "a".
func inBothProtocols(t *testing.T, test func(*testing.T, *nodetest.Node, *nodetest.Producer), settings ...string) {
	t.Helper()
	for name, version2 := range map[string]bool{"old": false, "version2": true} {
		t.Run(name, func(t *testing.T) {
			onTxnNode(t, func(t *testing.T, n *nodetest.Node) { test(t, n, n.Producer("a", version2)) }, settings...)
		})
	}
}

func onTxnNode(t *testing.T, test func(*testing.T, *nodetest.Node), settings ...string) {
	t.Helper()
	onNode(t, test, append(settings, "transaction.state.log.num.partitions=2", "offsets.topic.num.partitions=2")...)
}

func succeed(t *testing.T, codes ...int16) {
	t.Helper()
	for i, code := range codes {
		wantCode(t, fmt.Sprint("request ", i), code, nil)
	}
}

// wantCommitted checks a partition of t, in which no transaction may be open.
func wantCommitted(t *testing.T, n *nodetest.Node, partition int32, want ...string) {
	t.Helper()
	got, open := n.ReadCommitted("t", partition)
	wantValues(t, got, want...)
	if open {
		t.Errorf("partition %d has an open transaction", partition)
	}
}

func wantTxnState(t *testing.T, n *nodetest.Node, want string) {
	t.Helper()
	if got := n.Transaction("a"); got.State != want {
		t.Errorf("got %+v, want the state %s", got, want)
	}
}

// stallSyncs holds the fsyncs of the logs whose paths have part in them.
func stallSyncs(n *nodetest.Node, part string) (release func()) {
	gate := make(chan struct{})
	n.FS.SetHook(nodetest.WithoutRedo(func(op vfs.Op) error {
		if op.Kind == vfs.OpSync && strings.Contains(op.Path, part) && strings.HasSuffix(op.Path, ".log") {
			<-gate
		}
		return nil
	}))
	return func() { close(gate) }
}

func TestAWriteOutsideAnOpenTransactionIsRefused(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		p := n.Producer("a", false)
		wantCode(t, "before any", p.Produce("t", 0, "x"), kerr.TransactionAbortable)
		succeed(t, p.Write("t", 0, "a"))
		both := p.ProduceRequest("t", 1, 0, "x")
		both.Version = 10
		both.Topics[0].Partitions = append(both.Topics[0].Partitions, p.ProduceRequest("t", 0, 1, "b").Topics[0].Partitions...)
		answers := n.Do(both).(*kmsg.ProduceResponse).Topics[0].Partitions
		wantCode(t, "to another partition", answers[0].ErrorCode, kerr.InvalidTxnState)
		succeed(t, answers[1].ErrorCode, p.End(true))
		wantCode(t, "after its end", nodetest.Produced(n.Do(p.ProduceRequest("t", 0, 2, "x"))).ErrorCode, kerr.TransactionAbortable)

		both.Topics[0].Partitions[1] = n.Producer("b", false).ProduceRequest("t", 0, 0, "x").Topics[0].Partitions[0]
		wantCode(t, "of two producers", nodetest.Produced(n.Do(both)).ErrorCode, kerr.InvalidProducerIDMapping)
		wantCommitted(t, n, 0, "a", "b")
		wantCommitted(t, n, 1)
	})
}

func TestAProducerIsToldToRetryWhileThereIsNoCoordinator(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		p := &nodetest.Producer{TransactionalID: "a", Version2: true, Client: n.Client}
		wantCode(t, "produce", p.Produce("t", 0, "x"), kerr.NotEnoughReplicas)
	})
}

func TestOnlyVersion2DemandsSequenceZeroOfAnUnknownProducer(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		succeed(t, p.Add("t", 0))
		want := map[bool]*kerr.Error{true: kerr.OutOfOrderSequenceNumber}[p.Version2]
		wantCode(t, "sequence 57", nodetest.Produced(n.Do(p.ProduceRequest("t", 0, 57, "a"))).ErrorCode, want)
	})
}

func TestAWriteThatItsMarkerOvertakesIsRefused(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		partition, _ := n.Replicas.Topic("t").Partition(0)
		late := p.ProduceRequest("t", 0, 0, "x")
		guard := partition.GuardTxn(p.ID, p.Epoch, p.Version2)
		defer guard.Release()
		succeed(t, p.Add("t", 0), p.End(true))
		if w := partition.Produce(late.Topics[0].Partitions[0].Records, late.Version, -1, guard, nil); w.Err == nil {
			t.Error("it was appended")
		}
		wantCommitted(t, n, 0)
	})
}

func TestTheNextTransactionWaitsForTheLastOnesMarkers(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		succeed(t, p.Write("t", 0, "a"))
		release := stallSyncs(n, "__transaction_state")
		ender := n.Connect()
		ender.Send(p.EndRequest(true))
		synctest.Wait()
		if end := n.Offset("t", 0, replica.Latest); end != 1 {
			t.Errorf("the log ends at %d before the decision is durable", end)
		}
		time.AfterFunc(10*time.Millisecond, release)
		if p.Version2 { // its guard begins before the marker is appended
			p.Epoch++
			succeed(t, nodetest.Produced(n.Do(p.ProduceRequest("t", 0, 0, "b"))).ErrorCode)
		} else {
			succeed(t, p.Write("t", 0, "b"))
		}
		succeed(t, ender.Receive().(*kmsg.EndTxnResponse).ErrorCode, p.End(true))
		wantCommitted(t, n, 0, "a", "b")
	})
}

func TestMarkersAreRetriedUntilWritten(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		n.CreateTopic("stuck", 1)
		n.CreateTopic("gone", 1)
		succeed(t, p.Write("t", 0, "a"), p.Write("stuck", 0, "b"), p.Write("gone", 0, "c"))
		n.Do(&kmsg.DeleteTopicsRequest{TimeoutMillis: 1000, TopicNames: []string{"gone"}})
		var healed atomic.Bool
		n.FS.SetHook(nodetest.WithoutRedo(func(op vfs.Op) error {
			if op.Kind == vfs.OpWrite && strings.Contains(op.Path, "stuck") && !healed.Load() {
				return errors.New("no space")
			}
			return nil
		}))
		succeed(t, p.End(true))
		wantCode(t, "the next", p.Write("t", 0, "x"), kerr.ConcurrentTransactions)
		time.Sleep(2 * time.Minute) // past its timeout
		if got := n.Transaction("a"); got.State != "PrepareCommit" || len(got.Topics) != 1 ||
			strings.Count(n.Log(), "cannot be ended") != 1 {
			t.Errorf("got %+v", got)
		}
		healed.Store(true)
		time.Sleep(2 * time.Second)
		wantTxnState(t, n, "CompleteCommit")
		got, _ := n.ReadCommitted("stuck", 0)
		wantValues(t, got, "b")
		wantCommitted(t, n, 0, "a")
	})
}

func TestATimeoutSurvivesARestart(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, n *nodetest.Node, p *nodetest.Producer) {
		succeed(t, p.Write("t", 0, "x"))
		time.Sleep(30 * time.Second)
		n = n.PowerCut(1)
		p.Client = n.Client
		time.Sleep(29 * time.Second)
		wantTxnState(t, n, "Ongoing")
		time.Sleep(2 * time.Second)
		wantCommitted(t, n, 0)
		wantCode(t, "a late write", p.Produce("t", 0, "x"), kerr.InvalidProducerEpoch)
		succeed(t, p.Init(), p.Write("t", 0, "a"), p.End(true))
		wantCommitted(t, n, 0, "a")
		time.Sleep(121 * time.Second)
		wantCode(t, "an idle id", n.Transaction("a").ErrorCode, kerr.TransactionalIDNotFound)
	}, "transactional.id.expiration.ms=120000")
}

func TestFranzGoConsumesTransformsAndProduces(t *testing.T) {
	onTxnNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("in", 1)
		n.Produce("in", 0, "a", "b")
		session, err := kgo.NewGroupTransactSession(kgo.TransactionalID("a"), kgo.ConsumerGroup("g"), kgo.ConsumeTopics("in"),
			kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.FetchIsolationLevel(kgo.ReadCommitted()),
			kgo.Dialer(func(context.Context, string, string) (net.Conn, error) { return n.Dial() }))
		if err != nil {
			t.Fatal(err)
		}
		defer session.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		for _, outcome := range []kgo.TransactionEndTry{kgo.TryAbort, kgo.TryCommit} {
			records := session.PollFetches(ctx).Records()
			if err := session.Begin(); err != nil {
				t.Fatal(err)
			}
			for _, r := range records {
				session.Produce(ctx, &kgo.Record{Topic: "t", Value: r.Value}, nil)
			}
			if err := session.Client().Flush(ctx); err != nil {
				t.Fatal(err)
			}
			if committed, err := session.End(ctx, outcome); err != nil || committed != bool(outcome) {
				t.Fatalf("got %t and %v, want %t", committed, err, outcome)
			}
		}
		wantCommitted(t, n, 0, "a", "b")
		wantValues(t, n.ReadAll("t", 0), "a", "b", "a", "b")
		if offset, _ := n.StableOffset("g", "in"); offset != 2 || n.Transaction("a").ProducerEpoch != 2 {
			t.Errorf("got offset %d and %+v, want 2 and an epoch for each transaction", offset, n.Transaction("a"))
		}
	})
}
