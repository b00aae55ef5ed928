package fetch_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// withAndWithoutSession runs test on a new node, first for full fetches and then for incremental ones.
func withAndWithoutSession(t *testing.T, test func(t *testing.T, n *nodetest.Node, inSession bool)) {
	for _, inSession := range []bool{false, true} {
		t.Run(fmt.Sprint("session=", inSession), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, nodetest.Start(t), inSession) })
		})
	}
}

// openSession makes req the first incremental fetch of a new session.
func openSession(consumer *nodetest.Client, req *kmsg.FetchRequest) {
	req.SessionEpoch = 0
	req.SessionID = consumer.Do(req).(*kmsg.FetchResponse).SessionID
	req.SessionEpoch, req.Topics = 1, nil
}

func park(consumer *nodetest.Client, req *kmsg.FetchRequest, minBytes int) {
	req.MinBytes, req.MaxWaitMillis = int32(minBytes), 5000
	consumer.Send(req)
	synctest.Wait()
}

func TestAWakeLooksOnlyAtThePartitionThatChanged(t *testing.T) {
	withAndWithoutSession(t, func(t *testing.T, n *nodetest.Node, inSession bool) {
		const partitions, rounds = 50, 3
		n.CreateTopic("t", partitions)
		synctest.Wait()
		var looks atomic.Int64
		for p := range int32(partitions) {
			n.Replicas.Fetches.CountLooks(partition.Ref{Topic: "t", Index: p}, &looks)
		}
		req, consumer := nodetest.FetchRequest("t", make([]int64, partitions)...), n.Connect()
		if inSession {
			openSession(consumer, req)
		}
		looks.Store(0)
		park(consumer, req, 1<<20)
		if got := looks.Swap(0); got > partitions {
			t.Errorf("parking took %d looks at %d partitions", got, partitions)
		}
		for i := range int32(rounds * partitions) {
			n.Produce("t", i%partitions, "a")
			synctest.Wait()
		}
		if got := looks.Load(); got < rounds*partitions || got > 2*rounds*partitions {
			t.Errorf("%d appends took %d looks", rounds*partitions, got)
		}
	})
}

func TestAFetchOfManyPartitionsIsAnsweredJustWhenItHasMinBytes(t *testing.T) {
	withAndWithoutSession(t, func(t *testing.T, n *nodetest.Node, inSession bool) {
		const partitions, limit = 6, 400
		for seed := range uint64(40) {
			random, topic := rand.New(rand.NewPCG(seed, 0)), fmt.Sprint("t", seed)
			n.CreateTopic(topic, partitions)
			req, consumer := nodetest.FetchRequest(topic, make([]int64, partitions)...), n.Connect()
			for i := range req.Topics[0].Partitions {
				req.Topics[0].Partitions[i].PartitionMaxBytes = limit
			}
			if inSession {
				openSession(consumer, req)
			}
			minBytes := 2 + random.IntN(partitions*limit-1)
			park(consumer, req, minBytes)
			var stored, firstBatch [partitions]int
			for available := 0; available < minBytes; {
				if n.Replicas.Fetches.ParkedCount() != 1 {
					t.Fatalf("seed %d: the fetch was answered with %d of its %d bytes", seed, available, minBytes)
				}
				p, value := random.IntN(partitions), strings.Repeat("x", random.IntN(2*limit))
				n.Produce(topic, int32(p), value)
				synctest.Wait()
				stored[p] += len(nodetest.Batch(value))
				if firstBatch[p] == 0 {
					firstBatch[p] = stored[p]
				}
				available = 0
				for p, bytes := range stored {
					if available == 0 { // only the answer's first batch may exceed the limit
						available = max(firstBatch[p]-limit, 0)
					}
					available += min(bytes, limit)
				}
			}
			if n.Replicas.Fetches.ParkedCount() != 0 {
				t.Fatalf("seed %d: the fetch still waits for its %d bytes, with %v stored", seed, minBytes, stored)
			}
			consumer.Receive()
		}
	})
}

func TestAFullFetchStopsListeningOnceItIsAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 2)
		consumer, idle := n.Connect(), partition.Ref{Topic: "t", Index: 1}
		park(consumer, nodetest.FetchRequest("t", 0, 0), 1)
		whileParked := n.Replicas.Fetches.Listeners(idle)
		n.Produce("t", 0, "a")
		consumer.Receive()
		if after := n.Replicas.Fetches.Listeners(idle); whileParked != 1 || after != 0 {
			t.Errorf("the idle partition had %d listeners, and then %d", whileParked, after)
		}
	})
}

func TestAnOvertakenFetchHidesNoChangeFromTheLaterOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 2)
		req, earlier, later := nodetest.FetchRequest("t", 0, 0), n.Connect(), n.Connect()
		openSession(earlier, req)
		park(earlier, req, 1<<20)
		req.SessionEpoch++
		park(later, req, 2*len(nodetest.Batch("a")))
		n.Produce("t", 0, "a")
		n.Produce("t", 1, "a")
		synctest.Wait()
		if parked := n.Replicas.Fetches.ParkedCount(); parked != 0 {
			t.Fatalf("%d fetches still wait", parked)
		}
		if code := earlier.Receive().(*kmsg.FetchResponse).ErrorCode; code != kerr.InvalidFetchSessionEpoch.Code {
			t.Errorf("the overtaken fetch got error %d", code)
		}
		if got := nodetest.Fetched(later.Receive()); len(got) != 2 {
			t.Errorf("the later fetch got %d partitions", len(got))
		}
	})
}
