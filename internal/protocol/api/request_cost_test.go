package api_test

import (
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

var longestString = strings.Repeat("n", math.MaxInt16)

func TestAStringOverTheProtocolsLimitClosesTheConnection(t *testing.T) {
	for _, named := range []func(string) kmsg.Request{
		func(s string) kmsg.Request { return nodetest.FetchRequest(s, 0) },
		func(s string) kmsg.Request { return deleteRecordsRequest(s, 0, 0) },
		func(s string) kmsg.Request {
			return &kmsg.MetadataRequest{Version: 12, Topics: []kmsg.MetadataRequestTopic{{Topic: &s}}}
		},
		func(s string) kmsg.Request {
			req := nodetest.ProduceRequest("t", 0, nodetest.Batch("v"))
			req.TransactionID = &s
			return req
		},
	} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			req := named(longestString)
			n.Do(req)
			// kmsg will not encode a longer one.
			body := strings.Replace(string(req.AppendTo(nil)), "\x80\x80\x02n", "\x81\x80\x02nn", 1)
			_, _ = n.Conn.Write(rawFrame(req.Key(), req.GetVersion(), []byte(body)))
			if _, err := n.TryReceive(); !errors.Is(err, io.EOF) || !strings.Contains(n.Log(), "a string is over") {
				t.Errorf("%T gave %v", req, err)
			}
		})
	}
}

func TestASessionKeepsNoHugeName(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := nodetest.FetchRequest(longestString, 0)
		req.SessionEpoch = 0
		if id := n.Do(req).(*kmsg.FetchResponse).SessionID; id != 0 {
			t.Error("a full fetch got a session")
		}
		s := openFetchSession(n.Client, 3)
		req = s.next(map[int32]int64{0: 0})
		req.Topics[0].Topic = longestString[:250]
		wantCode(t, "a name one byte too long", nodetest.Fetched(s.Do(req))[0].ErrorCode, kerr.UnknownTopicOrPartition)
		req = s.next(map[int32]int64{0: 0})
		req.Topics[0].Topic = longestString
		wantCode(t, "an incremental fetch", s.code(req), kerr.FetchSessionIDNotFound)
		n.Do(s.next(nil))
		if n.ReceivedBytes > 100 {
			t.Errorf("an empty fetch then drew %d bytes", n.ReceivedBytes)
		}
	})
}

func TestTheNamesInAParkedFetchCountAgainstTheMemoryBudget(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := longFetch(1, 0)
		for i := range 16 {
			req.Topics = append(req.Topics, nodetest.FetchRequest(longestString[i:], 0).Topics[0])
		}
		began := time.Now()
		n.Send(req)
		synctest.Wait()
		n.Connect().Send(req)
		n.Receive()
		if time.Since(began) > 2*time.Second {
			t.Errorf("it kept its memory for %v", time.Since(began))
		}
	}, "queued.max.request.bytes=1048576")
}

func TestALogLineQuotesLittleOfWhatAClientSent(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := nodetest.ProduceRequest(longestString, 0, nodetest.Batch("v"))
		req.Acks, n.ClientID = 0, longestString
		n.Send(req)
		synctest.Wait()
		if len(n.Log()) > 1000 || !strings.Contains(n.Log(), "acks=0") {
			t.Errorf("logged %d bytes", len(n.Log()))
		}
	})
}

func TestARefusalWithoutAcksNamesATopicThatWasGivenByID(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		req := nodetest.ProduceRequest("", 7, nodetest.Batch("v"))
		req.Version, req.Acks, req.Topics[0].TopicID = 13, 0, n.CreateTopic("orders", 1)
		n.Send(req)
		synctest.Wait()
		if !strings.Contains(n.Log(), "orders") {
			t.Errorf("logged: %s", n.Log())
		}
	})
}

func TestAConsumerTooOldToRotateItsPartitionsGetsEachInTurn(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("old", 3)
		for i := range int32(9) {
			n.Produce("old", i%3, strings.Repeat("x", 300_000))
		}
		req := nodetest.FetchRequest("old", 0, 0, 0)
		req.Version = 2
		served := map[int32]bool{}
		for i := 0; i < 60 && len(served) < 3; i++ {
			for place, p := range nodetest.Fetched(n.Do(req)) {
				if int(p.Partition) != place {
					t.Fatalf("partition %d came in place %d", p.Partition, place)
				}
				if len(p.RecordBatches) > 0 {
					served[p.Partition] = true
				}
			}
		}
		if len(served) < 3 {
			t.Errorf("only %v were ever served", served)
		}
	})
}

func TestAFullConvertedAnswerReadsNoFurtherPartitions(t *testing.T) {
	for _, version := range []int16{3, 9} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			const partitions = 40
			n.CreateTopic("z", partitions, "compression.type=zstd")
			noise := make([]byte, 200_000)
			_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
			for partition := range int32(partitions) {
				n.Produce("z", partition, string(noise))
			}
			var mu sync.Mutex
			read := map[string]bool{}
			n.FS.SetHook(func(op vfs.Op) error {
				mu.Lock()
				if op.Kind == vfs.OpRead && strings.HasSuffix(op.Path, ".log") {
					read[op.Path] = true
				}
				mu.Unlock()
				return nil
			})
			req := nodetest.FetchRequest("z", make([]int64, partitions)...)
			req.Version = version
			if version == 3 {
				req.MaxBytes = 500_000
			}
			if got := nodetest.Fetched(n.Do(req)); len(got[0].RecordBatches) == 0 || len(read) > 8 {
				t.Errorf("v%d read %d partitions for an answer of %d bytes", version, len(read), n.ReceivedBytes)
			}
		})
	}
}
