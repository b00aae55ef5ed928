package schedule_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/schedule"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const tick = time.Millisecond

func TestARecordArrivesWhenItIsDueAndNotBefore(t *testing.T) {
	for _, delay := range []time.Duration{5 * tick, 90 * time.Second, 30 * day} {
		onNode(t, []string{"retention.ms=-1"}, func(_ *testing.T, s *single) {
			s.schedule("a", "deliver-after="+delay.String())
			s.after(delay - tick)
			s.after(2*tick, "a")
			s.after(time.Hour, "a")
		})
	}
}

func TestADeliveryKeepsTheUsersFieldsAndSchedulesNothing(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.schedule("padding", "deliver-after=1h")
		builder := batch.NewBuilder()
		builder.Codec = batch.Zstd
		builder.Add(1, []byte("key"), nil, batch.Header{Key: "trace"}, batch.Header{Key: "Deliver-After", Value: []byte(" 1.5s\n")},
			batch.Header{Key: "SCHEDULE-ID", Value: []byte("x")}, batch.Header{Key: "pawl-source-offset", Value: []byte("0")},
			batch.Header{Key: "trace", Value: []byte(" 2")})
		answer := s.send(builder)
		due := time.Now().UnixMilli() + 1500
		s.after(2*time.Second, "")

		b := s.batches(target)[0]
		for r, err := range b.Records() {
			must(t, err)
			got := fmt.Sprintf("%s %t %d", r.Key, r.Value == nil, r.Timestamp)
			for h := range r.Headers() {
				got += fmt.Sprintf(" %s=%q/%t", h.Key, h.Value, h.Value == nil)
			}
			want := fmt.Sprintf(`key true %d trace=""/true trace=" 2"/false pawl-due-at="%d"/false pawl-source-offset="1"/false`, due, due)
			if got != want || answer.LogAppendTime != due-1500 || b.ProducerID() != batch.BrokerProducerID {
				t.Errorf("got %s\nwant %s\nafter %+v", got, want, answer)
			}
		}
	})
}

func TestDeliveriesFollowTheTargetsCodecAndTimestampType(t *testing.T) {
	onNode(t, []string{"compression.type=lz4", "message.timestamp.type=LogAppendTime"}, func(t *testing.T, s *single) {
		s.schedule("a", "deliver-after=0")
		s.after(0, "a")
		if b := s.batches(target)[0]; b.Codec() != batch.LZ4 || !b.LogAppendTime() {
			t.Errorf("the batch is in %v, and LogAppendTime is %t", b.Codec(), b.LogAppendTime())
		}
	})
}

func TestOrderIsByDueTimeAndThenByOffset(t *testing.T) {
	onNode(t, nil, func(_ *testing.T, s *single) {
		s.schedule("c", "deliver-after=3s")
		s.schedule("a", "deliver-after=1s")
		s.schedule("d", at(time.Now().Add(3*time.Second)))
		s.schedule("b", "deliver-after=2000")
		s.schedule("past", "deliver-at=1999-01-01T00:00:00Z")
		s.after(0, "past")
		s.Produce(target, 0, "plain")
		s.after(time.Minute, "past", "plain", "a", "b", "c", "d")
	})
}

func TestAnIDReplacesAndCancels(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.schedule("first", "deliver-after=1s", "schedule-id=moved")
		s.schedule("dropped", "deliver-after=1s", "schedule-id=gone")
		s.schedule("other", "deliver-after=1s", "schedule-id=Gone")
		s.after(time.Second - tick)
		s.schedule("second", "deliver-after=5s", "schedule-id= moved ")
		s.schedule("", "schedule-cancel=gone")
		s.schedule("", "schedule-cancel=unknown", "deliver-after=0")
		s.after(time.Second, "other")
		if got := s.node.Schedules.Pending(); got != 1 {
			t.Errorf("%d are pending", got)
		}
		s.after(time.Minute, "other", "second")

		// Too late to matter, so the id simply starts again.
		s.schedule("", "schedule-cancel=moved")
		s.schedule("third", "deliver-after=1s", "schedule-id=moved")
		s.after(time.Minute, "other", "second", "third")
	})
}

func TestARecordInATransactionIsArmedByTheCommit(t *testing.T) {
	onNode(t, nil, func(_ *testing.T, s *single) {
		kept := s.begin("kept").schedule("committed", "deliver-after=1s")
		aborted := s.begin("aborted").schedule("aborted", "deliver-after=1s")
		s.schedule("plain", "deliver-after=2s")
		s.after(5*time.Second, "plain")
		aborted.end(false)
		kept.end(true)
		s.after(tick, "plain", "committed")
		s.after(time.Hour, "plain", "committed")
	})
}

func TestADueRecordWaitsForAnUndecidedCancel(t *testing.T) {
	for commit, want := range map[bool][]string{true: {"b"}, false: {"b", "a"}} {
		onNode(t, nil, func(_ *testing.T, s *single) {
			s.schedule("a", "deliver-after=1s", "schedule-id=a")
			s.schedule("b", "deliver-after=2s", "schedule-id=b")
			cancel := s.begin("cancel").schedule("", "schedule-cancel=a")
			s.after(5*time.Second, "b")
			cancel.end(commit)
			s.after(tick, want...)
			s.after(time.Hour, want...)
		})
	}
}

func TestTheHighestOffsetOfAnIDWinsWhicheverCommitsFirst(t *testing.T) {
	onNode(t, nil, func(_ *testing.T, s *single) {
		early := s.begin("early").schedule("replaced", "deliver-after=1s", "schedule-id=a").schedule("cancelled",
			"deliver-after=1s", "schedule-id=b")
		s.schedule("later", "deliver-after=2s", "schedule-id=a")
		s.schedule("", "schedule-cancel=b")
		early.end(true)
		s.after(time.Minute, "later")
	})
}

func TestBadRecordsAreRefusedWithTheirCause(t *testing.T) {
	onNode(t, nil, func(_ *testing.T, s *single) {
		for message, headers := range map[string][]string{
			"has no time":                 {"deliver_after=1s"},
			"has both deliver-at and":     {"deliver-at=1", "deliver-after=1"},
			"looks like epoch seconds":    {fmt.Sprint("deliver-at=", time.Now().Unix())},
			"has no time zone":            {"deliver-at=2000-06-01T10:00:00"},
			`deliver-after "soon" is`:     {"deliver-after=soon"},
			"401 days), and schedule.max": {"deliver-after=401d"},
			"microseconds or nanoseconds": {fmt.Sprint("deliver-at=", time.Now().UnixNano())},
			"two deliver-after headers":   {"deliver-after=1", "DELIVER-AFTER=2"},
			"schedule-id header is empty": {"deliver-after=1", "schedule-id= "},
			"its id has 1025 bytes":       {"schedule-cancel=" + strings.Repeat("x", 1025)},
			"send them as two records":    {"schedule-cancel=a", "schedule-id=b", "deliver-after=1"},
			"no time takes more than":     {"deliver-after=" + strings.Repeat("1s", 100)},
		} {
			s.wantRefusal(add(add(batch.NewBuilder(), "good", "deliver-after=0"), "bad", headers...), kerr.InvalidRecord.Code, message)
		}
		s.wantRefusal(add(add(batch.NewBuilder(), "good", "deliver-after=0"), "bad"), kerr.InvalidRecord.Code, "record 1 of the batch")
		s.schedule("furthest", "deliver-after=400d")
		s.after(time.Second)
	})
}

func keyless(value string, headers ...batch.Header) *batch.Builder {
	builder := batch.NewBuilder()
	builder.Add(0, nil, []byte(value), headers...)
	return builder
}

var inASecond = batch.Header{Key: "deliver-after", Value: []byte("1s")}

func TestWhatTheTargetCouldNotTakeIsRefusedAndTheRestFits(t *testing.T) {
	const limit = 1000
	onNode(t, []string{"cleanup.policy=compact", fmt.Sprint("max.message.bytes=", limit)}, func(t *testing.T, s *single) {
		s.wantRefusal(keyless("a", inASecond), kerr.InvalidRecord.Code, "no key")
		s.send(keyless("", batch.Header{Key: "schedule-cancel", Value: []byte("a")}))
		squeezed := add(batch.NewBuilder(), strings.Repeat("x", limit), "deliver-after=1s")
		squeezed.Codec = batch.Gzip
		s.wantRefusal(squeezed, kerr.MessageTooLarge.Code, "max.message.bytes is 1000")

		var want []string
		for value := strings.Repeat("x", 400); s.try(add(batch.NewBuilder(), value, "deliver-after=1s")).ErrorCode == 0; value += "x" {
			want = append(want, value)
		}
		s.after(2*time.Second, want...)
		for _, b := range s.batches(target) {
			if len(b) > limit || len(want) < 5 {
				t.Fatalf("of %d records, one took %d bytes", len(want), len(b))
			}
		}
	})
}

func TestARecordThatTheTargetHasComeToRefuseIsHeldAndReported(t *testing.T) {
	large := strings.Repeat("x", 500)
	for _, c := range []struct{ setting, strict, lax, value, cause string }{
		{"max.message.bytes", "300", "100000", large, "max.message.bytes is 300"},
		{"cleanup.policy", "compact", "delete", "keyless", "no key"},
	} {
		onNode(t, nil, func(t *testing.T, s *single) {
			s.send(keyless(c.value, inASecond))
			s.schedule("b", "deliver-after=2s")
			s.alter(c.setting, c.strict)
			s.after(time.Hour, "b")
			if log := s.node.Log(); strings.Count(log, c.cause) != 1 || s.node.Schedules.Pending() != 1 {
				t.Errorf("%d are pending, and the log is:\n%s", s.node.Schedules.Pending(), log)
			}
			s.become(s.node.Restart())
			s.after(time.Second, "b")
			s.alter(c.setting, c.lax)
			s.after(tick, "b", c.value)
		})
	}
}

func TestAPartitionTakesOnlySoManyPendingRecords(t *testing.T) {
	onNode(t, nil, func(_ *testing.T, s *single) {
		s.Produce(target, 0, "plain") // so that checkpoints take offsets too
		one := func() *batch.Builder { return add(batch.NewBuilder(), "more", "deliver-after=1h") }
		s.schedule("a", "deliver-after=1s")
		s.schedule("b", "deliver-after=1h", "schedule-id=b")
		s.schedule("c", "deliver-after=1h")
		s.wantRefusal(one(), kerr.PolicyViolation.Code, "has 3 pending records, and 1 more would pass schedule.max.pending.records")
		s.become(s.node.Restart())
		s.wantRefusal(one(), kerr.PolicyViolation.Code, "has 3 pending")
		s.schedule("", "schedule-cancel=b")
		s.send(one())
		s.wantRefusal(one(), kerr.PolicyViolation.Code, "has 3 pending")
		s.after(time.Second+tick, "plain", "a")
		s.send(one())
	}, "schedule.max.pending.records=3")
}

func TestUpcomingShowsTheSoonestOfAllPartitionsAndDisturbsNothing(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.CreateTopic("u", 2)
		s.CreateTopic("__scheduled.u", 2)
		start := time.Now()
		want := s.scheduleMany(1000, func(i int) time.Duration { return time.Duration(i+12) * time.Second })
		s.Do(nodetest.ProduceRequest("__scheduled.u", 1, add(batch.NewBuilder(), "u", "deliver-after=12500").Build()))
		time.Sleep(11 * time.Second) // by now they are on disk
		wanted := []schedule.Upcoming{
			{Topic: target, Due: start.Add(12 * time.Second)},
			{Topic: "u", Partition: 1, Due: start.Add(12500 * tick)},
			{Topic: target, Offset: 1, Due: start.Add(13 * time.Second)},
		}
		if got := s.node.Schedules.Upcoming(3); !slices.Equal(got, wanted) || s.node.Schedules.Pending() != 1001 {
			t.Errorf("of %d, got %v", s.node.Schedules.Pending(), got)
		}
		if got := s.node.Schedules.Upcoming(2000); len(got) != 1001 {
			t.Errorf("got %d of all", len(got))
		}
		s.after(time.Hour, want...)
	})
}

func TestAnAutoCreatedPairDeliversInEachPartitionAsItGrows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.Do(&kmsg.MetadataRequest{
			Version: 12, AllowAutoTopicCreation: true, Topics: []kmsg.MetadataRequestTopic{{Topic: new(scheduleTopic)}},
		})
		user{n.Client, t}.schedule("zero", "deliver-after=1s", "schedule-id=a")
		n.Do(&kmsg.CreatePartitionsRequest{TimeoutMillis: 1000, Topics: []kmsg.CreatePartitionsRequestTopic{{Topic: target, Count: 2}}})
		n.Do(nodetest.ProduceRequest(scheduleTopic, 1, add(batch.NewBuilder(), "one", "deliver-after=1s", "schedule-id=a").Build()))
		time.Sleep(2 * time.Second)
		if got := fmt.Sprint(n.ReadAll(target, 0), n.ReadAll(target, 1)); got != "[zero] [one]" {
			t.Errorf("got %s", got)
		}
	})
}
