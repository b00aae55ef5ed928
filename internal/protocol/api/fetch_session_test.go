package api_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// A fetchSession is a consumer's side of a session on topic "t".
type fetchSession struct {
	*nodetest.Client
	id, epoch int32
}

func openFetchSession(c *nodetest.Client, partitions int) *fetchSession {
	req := nodetest.FetchRequest("t", make([]int64, partitions)...)
	req.SessionEpoch = 0
	return &fetchSession{c, c.Do(req).(*kmsg.FetchResponse).SessionID, 1}
}

// next returns the next incremental request, which moves the given partitions.
func (s *fetchSession) next(offsets map[int32]int64) *kmsg.FetchRequest {
	req := nodetest.FetchRequest("t")
	for partition, offset := range offsets {
		p := nodetest.FetchRequest("t", offset).Topics[0].Partitions[0]
		p.Partition = partition
		req.Topics[0].Partitions = append(req.Topics[0].Partitions, p)
	}
	if len(offsets) == 0 {
		req.Topics = nil
	}
	req.SessionID, req.SessionEpoch = s.id, s.epoch
	s.epoch++
	return req
}

func (s *fetchSession) want(t *testing.T, resp kmsg.Response, want string) {
	t.Helper()
	var got []string
	for _, p := range nodetest.Fetched(resp) {
		got = append(got, fmt.Sprintf("%d:%s", p.Partition, strings.Join(s.Values(p.RecordBatches), "")))
	}
	if code := resp.(*kmsg.FetchResponse).ErrorCode; code != 0 || strings.Join(got, " ") != want {
		t.Errorf("got %q with error %d, want %q", got, code, want)
	}
}

func (s *fetchSession) code(req *kmsg.FetchRequest) int16 {
	return s.Do(req).(*kmsg.FetchResponse).ErrorCode
}

func TestAnIncrementalFetchReportsOnlyWhatChanged(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		s := openFetchSession(n.Connect(), 2)
		s.want(t, s.Do(s.next(nil)), "")
		n.Produce("t", 1, "a")
		n.Produce("t", 2, "z")
		s.want(t, s.Do(s.next(nil)), "1:a")
		s.want(t, s.Do(s.next(nil)), "1:a") // the consumer has not moved
		s.want(t, s.Do(s.next(map[int32]int64{1: 1})), "")
		s.want(t, s.Do(s.next(map[int32]int64{2: 1})), "2:") // new to the session
		deleteBefore(n, "t", 1, 1)
		s.want(t, s.Do(s.next(nil)), "1:") // its log start offset moved

		forget := s.next(nil)
		forget.ForgottenTopics = []kmsg.FetchRequestForgottenTopic{{Topic: "t", Partitions: []int32{1, 2}}}
		s.want(t, s.Do(forget), "")
		n.Produce("t", 1, "b")
		s.want(t, s.Do(s.next(nil)), "")

		forget = s.next(nil)
		forget.ForgottenTopics = []kmsg.FetchRequestForgottenTopic{{Topic: "t", Partitions: []int32{0}}}
		if id := s.Do(forget).(*kmsg.FetchResponse).SessionID; id != 0 {
			t.Errorf("an empty session lives on as %d", id)
		}
	})
}

func TestAnIdleFetchOfAThousandPartitionsIsTiny(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Do(&kmsg.CreatePartitionsRequest{TimeoutMillis: 1000, Topics: []kmsg.CreatePartitionsRequestTopic{{Topic: "t", Count: 1000}}})
		s := openFetchSession(n.Connect(), 1000)
		t.Logf("full: a request of %d B and a response of %d B", s.SentBytes, s.ReceivedBytes)
		full := min(s.SentBytes, s.ReceivedBytes)
		s.want(t, s.Do(s.next(nil)), "")
		t.Logf("incremental: a request of %d B and a response of %d B", s.SentBytes, s.ReceivedBytes)
		if full < 24_000 || s.SentBytes+s.ReceivedBytes >= 100 {
			t.Error("the sizes are not as promised")
		}
	})
}

func TestASessionsByteLimitRotatesAmongPartitions(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		s := openFetchSession(n.Connect(), 3)
		for i := range int32(9) {
			n.Produce("t", i%3, "a")
		}
		var order []int32
		var moved map[int32]int64
		for i := range 9 {
			req := s.next(moved)
			req.MaxBytes = 1
			for _, p := range nodetest.Fetched(s.Do(req)) {
				if len(p.RecordBatches) > 0 {
					order, moved = append(order, p.Partition), map[int32]int64{p.Partition: int64(i/3 + 1)}
				}
			}
		}
		if fmt.Sprint(order) != "[0 1 2 0 1 2 0 1 2]" {
			t.Errorf("the partitions took turns as %v", order)
		}
	})
}

func TestAParkedSessionMissesNoRecord(t *testing.T) {
	for seed := range uint64(20) {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			const records = 60
			s, random, began := openFetchSession(n.Connect(), 3), rand.New(rand.NewPCG(seed, 0)), time.Now()
			size, produced := len(nodetest.Batch("a")), make(chan struct{})
			go func() {
				defer close(produced)
				for range records {
					n.Produce("t", random.Int32N(3), "a")
				}
			}()
			offsets, moved := map[int32]int64{}, map[int32]int64{}
			for left := records; left > 0 && time.Since(began) == 0; {
				req := s.next(moved)
				req.MaxWaitMillis, req.MinBytes = 5000, int32(size*min(left, 1+left%3))
				clear(moved)
				for _, p := range nodetest.Fetched(s.Do(req)) {
					count := len(p.RecordBatches) / size
					offsets[p.Partition] += int64(count)
					moved[p.Partition], left = offsets[p.Partition], left-count
				}
			}
			<-produced
			if time.Since(began) != 0 {
				t.Errorf("seed %d: a fetch waited for its timeout", seed)
			}
		})
	}
}

func TestMisusedSessionsGetTheirErrors(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		s := openFetchSession(n.Connect(), 1)
		req := s.next(nil)
		req.SessionEpoch = 2
		wantCode(t, "a skipped epoch", s.code(req), kerr.InvalidFetchSessionEpoch)
		req.SessionEpoch, req.Version = 1, 13
		wantCode(t, "ids after names", s.code(req), kerr.FetchSessionTopicIDError)
		req.Version, req.SessionID = 12, s.id^1
		wantCode(t, "another id", s.code(req), kerr.FetchSessionIDNotFound)

		req.SessionID, req.MaxWaitMillis = s.id, 5000
		s.Send(req)
		if parkedFetches(n) != 1 {
			t.Fatal("nothing parked")
		}
		wantCode(t, "overtaking", n.Do(s.next(nil)).(*kmsg.FetchResponse).ErrorCode, nil)
		wantCode(t, "overtaken", s.Receive().(*kmsg.FetchResponse).ErrorCode, kerr.InvalidFetchSessionEpoch)

		req.SessionEpoch = -1
		wantCode(t, "closing", s.code(req), nil)
		wantCode(t, "after closing", s.code(s.next(nil)), kerr.FetchSessionIDNotFound)
	})
}

func TestADivergenceThatAnOlderVersionCannotExpressIsRefused(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		s := openFetchSession(n.Client, 1)
		req := s.next(map[int32]int64{0: 5})
		req.Topics[0].Partitions[0].LastFetchedEpoch = 0
		if got := nodetest.Fetched(s.Do(req))[0]; got.DivergingEpoch.EndOffset != 0 {
			t.Errorf("got %+v", got)
		}
		req = s.next(nil)
		req.Version = 9
		wantCode(t, "v9", s.code(req), kerr.UnsupportedVersion)
	})
}

func TestAFullCacheEvictsOnlyStaleOrSmallerSessions(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		stale, small := openFetchSession(n.Client, 3), openFetchSession(n.Client, 1)
		if refused := openFetchSession(n.Client, 3); refused.id != 0 {
			t.Error("a new session pushed out a fresh one")
		}
		time.Sleep(3 * time.Minute)
		wantCode(t, "the small one", small.code(small.next(nil)), nil)
		if openFetchSession(n.Client, 1).id == 0 || openFetchSession(n.Client, 1).id != 0 || openFetchSession(n.Client, 2).id == 0 {
			t.Error("want a place for the first and the larger, but not for an equal one")
		}
		wantCode(t, "the stale one", stale.code(stale.next(nil)), kerr.FetchSessionIDNotFound)
		wantCode(t, "the small one", small.code(small.next(nil)), kerr.FetchSessionIDNotFound)
	}, "max.incremental.fetch.session.cache.slots=2")
}

func TestASessionFollowsATopicThatIsMadeAgain(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Produce("t", 1, "old")
		s := openFetchSession(n.Connect(), 1)
		n.Do(&kmsg.DeleteTopicsRequest{Version: 5, TimeoutMillis: 1000, TopicNames: []string{"t"}})
		wantCode(t, "deleted", nodetest.Fetched(s.Do(s.next(nil)))[0].ErrorCode, kerr.UnknownTopicOrPartition)
		n.CreateTopic("t", 2)
		if n.Produce("t", 0, "new") != 0 || n.Produce("t", 1, "new") != 0 {
			t.Error("the new topic does not start at offset 0")
		}
		s.want(t, s.Do(s.next(nil)), "0:new")
	})
}

// The cost of a fetch in a session should not depend on its idle partitions.
func BenchmarkIdleFetch(b *testing.B) {
	for _, partitions := range []int{10, 1000, 10_000} {
		n := nodetest.Start(b)
		n.CreateTopic("t", int32(partitions))
		b.Run(fmt.Sprint("full/", partitions), func(b *testing.B) {
			for req := nodetest.FetchRequest("t", make([]int64, partitions)...); b.Loop(); {
				n.Do(req)
			}
		})
		b.Run(fmt.Sprint("session/", partitions), func(b *testing.B) {
			for s := openFetchSession(n.Client, partitions); b.Loop(); {
				if code := s.code(s.next(nil)); code != 0 {
					b.Fatal(kerr.ErrorForCode(code))
				}
			}
		})
	}
}

func TestASessionThatStopsReadingCommittedSeesAnOpenTransaction(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		s := openFetchSession(n.Connect(), 1)
		wantCode(t, "the write", n.Producer("tx", true).Write("t", 0, "open"), nil)
		req := s.next(nil)
		req.IsolationLevel = 1
		s.want(t, s.Do(req), "0:")
		s.want(t, s.Do(s.next(nil)), "0:open")
	})
}
