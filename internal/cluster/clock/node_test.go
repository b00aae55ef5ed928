package clock_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

const (
	day = 24 * time.Hour
	// kept is how long the site keeps records, offsets, producers and transactional ids.
	kept = 4 * time.Hour
	// settled is long enough for a trial, and for the checks that follow it.
	settled = clock.Trial + 12*time.Minute
)

// A site is some nodes, and a user who leaves there one of everything that can expire.
type site struct {
	*nodetest.Cluster
	t *testing.T
}

func inSite(t *testing.T, cfg testbed.Config, test func(site)) {
	synctest.Test(t, func(t *testing.T) {
		ms := fmt.Sprint(kept.Milliseconds())
		cfg.OwnStore, cfg.Settings = cfg.Nodes == 1, map[string]string{
			"log.retention.ms": ms, "producer.id.expiration.ms": ms, "transactional.id.expiration.ms": ms,
			"offsets.retention.minutes": fmt.Sprint(kept.Minutes()), "log.message.timestamp.type": "LogAppendTime",
			"log.retention.check.interval.ms": "60000", "offsets.retention.check.interval.ms": "60000",
			"replica.fetch.wait.max.ms": "20000",
		}
		test(site{nodetest.StartBed(t, cfg), t})
	})
}

func alone(t *testing.T, test func(site)) { inSite(t, testbed.Config{Nodes: 1}, test) }

// coordinator returns a client of the group's (kind 0) or the transactional id's coordinator.
func (s site) coordinator(key string, kind int8) *nodetest.Client {
	var found *kmsg.FindCoordinatorResponse
	s.Await("a coordinator", func() bool {
		id := s.IDs()[slices.IndexFunc(s.IDs(), func(id int32) bool { return s.Node(id) != nil })]
		found = s.Client(id).Do(&kmsg.FindCoordinatorRequest{
			Version: 3, CoordinatorKey: key, CoordinatorType: kind,
		}).(*kmsg.FindCoordinatorResponse)
		return found.ErrorCode == 0
	})
	return s.Client(found.NodeID)
}

func idempotent(topic string) *kmsg.ProduceRequest {
	builder := batch.Builder{ProducerID: 5}
	builder.Add(time.Now().UnixMilli(), nil, []byte("a"))
	return nodetest.ProduceRequest(topic, 0, builder.Build())
}

// leave stores a record, a producer, an offset and a transactional id, all by this name.
func (s site) leave(name string) {
	s.t.Helper()
	s.CreateTopicOn(name, s.IDs())
	s.want("the produce's error", nodetest.Produced(s.AtLeader(name, 0).Do(idempotent(name))).ErrorCode, 0)
	s.Await("the commit", func() bool {
		return s.coordinator(name, 0).Do(&kmsg.OffsetCommitRequest{Version: 8,
			Group: name, Generation: -1, Topics: []kmsg.OffsetCommitRequestTopic{{
				Topic: name, Partitions: []kmsg.OffsetCommitRequestTopicPartition{{Offset: 1}},
			}}}).(*kmsg.OffsetCommitResponse).Topics[0].Partitions[0].ErrorCode == 0
	})
	s.coordinator(name, 1).Producer(name, true)
}

const everything, nothing = "record producer offset id", ""

// left lists what remains of that, on the nodes that run.
func (s site) left(name string) string {
	s.t.Helper()
	var left []string
	if len(s.AtLeader(name, 0).ReadAll(name, 0)) > 0 {
		left = append(left, "record")
	}
	if !slices.ContainsFunc(s.IDs(), func(id int32) bool {
		n := s.Node(id)
		if n == nil {
			return false
		}
		p, _ := n.Replicas.Topic(name).Partition(0)
		return p.Log().ProducerCount() == 0
	}) {
		left = append(left, "producer")
	}
	if offset, _ := s.coordinator(name, 0).StableOffset(name, name); offset == 1 {
		left = append(left, "offset")
	}
	if s.coordinator(name, 1).Transaction(name).ErrorCode == 0 {
		left = append(left, "id")
	}
	return strings.Join(left, " ")
}

func (s site) trySchedule(target, header, value string) int16 {
	builder := batch.NewBuilder()
	builder.Add(time.Now().UnixMilli(), nil, []byte(value), batch.Header{Key: header, Value: []byte(value)})
	return nodetest.Produced(s.AtLeader(target, 0).Do(nodetest.ProduceRequest(meta.ScheduleTopicPrefix+target,
		0, builder.Build()))).ErrorCode
}

// schedule makes a topic, and schedules one record for it.
func (s site) schedule(target, header, value string) {
	s.t.Helper()
	s.CreateTopicOn(target, s.IDs())
	s.AtLeader(target, 0).CreateTopic(meta.ScheduleTopicPrefix+target, -1)
	s.want("the error of scheduling", s.trySchedule(target, header, value), 0)
}

func (s site) delivered(target string) int { return len(s.AtLeader(target, 0).ReadAll(target, 0)) }

// wantDeliveryAt lets time pass until just after the record is due.
func (s site) wantDeliveryAt(target string, due time.Time) {
	s.t.Helper()
	s.wantDeliveryWithin(target, due, 0)
}

func (s site) wantDeliveryWithin(target string, due time.Time, slack time.Duration) {
	s.t.Helper()
	time.Sleep(time.Until(due) - 2*time.Second)
	s.want("the deliveries to "+target+" before their time", s.delivered(target), 0)
	time.Sleep(4*time.Second + slack)
	s.want("the deliveries to "+target, s.delivered(target), 1)
}

func (s site) want(what string, got, want any) {
	s.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (s site) wantLogged(text string) {
	s.t.Helper()
	s.want("whether the log says "+text, strings.Contains(s.Log(), text), true)
}

// restartWith stops the nodes, moves their clocks, and starts them.
func (s site) restartWith(by time.Duration, ids ...int32) {
	s.Stop(ids...)
	s.MoveClock(by, ids...)
	s.Restart(ids...)
}

func TestALoneNodesWrongClockCostsNothingIfItIsCorrected(t *testing.T) {
	move := func(s site, by time.Duration) { s.MoveClock(by, 1) }
	restart := func(s site, by time.Duration) { s.restartWith(by, 1) }
	crash := func(s site, by time.Duration) { s.PowerCut(1, 1); s.MoveClock(by, 1); s.Restart(1) }
	ways := map[string]func(site, time.Duration){"running": move, "stopped": restart, "crashed": crash}
	// The node's start is still on trial after a minute, and no longer after half an hour.
	for age, errors := range map[time.Duration][]time.Duration{
		time.Minute: {6 * time.Hour, -365 * day}, 30 * time.Minute: {-6 * time.Hour, 365 * day},
	} {
		for _, by := range errors {
			for spoiling, spoil := range ways {
				for mending, mend := range ways {
					t.Run(fmt.Sprintf("%v after %v while %s and corrected while %s", by, age, spoiling, mending), func(t *testing.T) {
						alone(t, func(s site) {
							began := time.Now()
							s.leave("before")
							s.schedule("early", "deliver-after", "90m")
							time.Sleep(age)
							spoil(s, by)
							time.Sleep(4 * time.Minute)
							s.leave("during")
							s.schedule("late", "deliver-after", "2h")
							due := time.Now().Add(2 * time.Hour)
							time.Sleep(5 * time.Minute)
							mend(s, -by)

							// A crash hides how long the node ran, which may make a delay longer by as much.
							var slack time.Duration
							if spoiling != "running" && (spoiling == "crashed" || mending == "crashed") {
								slack = 2 * time.Minute
							}
							// A start with a clock that is ahead looks like the end of an outage.
							if by < 0 || spoiling == "running" {
								s.wantDeliveryWithin("early", began.Add(90*time.Minute), slack)
							}
							s.wantDeliveryWithin("late", due, slack)

							time.Sleep(time.Until(began.Add(kept - time.Minute)))
							s.want("what is left from before", s.left("before"), everything)
							s.want("what is left from during", s.left("during"), everything)
							time.Sleep(2 * time.Hour)
							s.want("what is left in the end", s.left("before")+s.left("during"), nothing)
						})
					})
				}
			}
		}
	}
}

func TestANewNodeWhoseClockIsWrongFromTheFirst(t *testing.T) {
	for _, by := range []time.Duration{30 * day, -30 * day} {
		t.Run(by.String(), func(t *testing.T) {
			alone(t, func(s site) {
				s.Wipe(1)
				s.MoveClock(by, 1)
				s.Restart(1)
				began := time.Now()
				s.leave("t")
				s.schedule("target", "deliver-after", "1h")
				if by > 0 {
					s.CreateTopicOn("stamped", s.IDs(), "message.timestamp.type=CreateTime")
					s.Client(1).Produce("stamped", 0, "by a right clock")
					defer func() { s.want("the producer's records in the end", s.delivered("stamped"), 0) }()
				}
				time.Sleep(9 * time.Minute)
				s.MoveClock(-by, 1)
				s.wantDeliveryAt("target", began.Add(time.Hour))
				time.Sleep(kept - time.Hour - time.Minute)
				s.want("what is left", s.left("t"), everything)
				if by > 0 {
					s.want("the producer's records", s.delivered("stamped"), 1)
				}
				time.Sleep(settled)
				s.want("what is left in the end", s.left("t"), nothing)
			})
		})
	}
}

func TestAShortRetentionIsNotCutShortByAClockThatIsAheadOfTheProducers(t *testing.T) {
	alone(t, func(s site) {
		s.CreateTopicOn("t", s.IDs(), "message.timestamp.type=CreateTime", "retention.ms=240000")
		s.restartWith(day, 1)
		time.Sleep(5 * time.Minute)
		s.Client(1).Produce("t", 0, "a")
		time.Sleep(3 * time.Minute)
		s.want("the records", s.delivered("t"), 1)
		s.MoveClock(-day, 1)
		time.Sleep(6 * time.Minute)
		s.want("the records after their time", s.delivered("t"), 0)
	})
}

func TestWhatAnOutageAloneMadeDueWaitsAndThenGoes(t *testing.T) {
	alone(t, func(s site) {
		s.leave("t")
		s.schedule("target", "deliver-after", "1d")
		s.CreateTopicOn("small", s.IDs())
		s.Client(1).Produce("small", 0, "a")
		s.Stop(1)
		time.Sleep(10 * day)
		s.Restart(1)
		s.CreateTopicOn("brief", s.IDs(), "retention.ms=1000")
		s.Client(1).Produce("brief", 0, "a")
		s.Client(1).Do(&kmsg.IncrementalAlterConfigsRequest{Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
			ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: "small",
			Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: "retention.bytes", Value: new("0")}},
		}}})
		time.Sleep(time.Minute)
		s.want("the deliveries", s.delivered("target"), 1)
		s.want("what is left by size, and of what came since", s.delivered("small")+s.delivered("brief"), 0)
		time.Sleep(clock.Trial - 2*time.Minute)
		s.want("what is left during the trial", s.left("t"), everything)
		time.Sleep(settled - clock.Trial)
		s.want("what is left after it", s.left("t"), nothing)
	})
}

func TestAJumpThatStaysIsFollowedAfterItsTrial(t *testing.T) {
	alone(t, func(s site) {
		s.leave("t")
		s.schedule("target", "deliver-at", time.Now().Add(day).Format(time.RFC3339))
		time.Sleep(settled)
		s.MoveClock(2*day, 1) // as after a suspension, which the monotonic clock does not count
		builder := batch.NewBuilder()
		builder.Add(time.Now().Add(2*day).UnixMilli(), nil, nil)
		s.CreateTopicOn("stamped", s.IDs(), "message.timestamp.type=CreateTime")
		s.want("the error for a timestamp by the new time",
			nodetest.Produced(s.Client(1).Do(nodetest.ProduceRequest("stamped", 0, builder.Build()))).ErrorCode, 0)
		s.leave("since")
		time.Sleep(clock.Trial - time.Minute)
		s.want("what is left during the trial", fmt.Sprint(s.left("t"), s.delivered("target")), everything+"0")
		s.wantLogged("the wall clock has jumped")
		time.Sleep(kept - clock.Trial)
		s.want("what is left after it", fmt.Sprint(s.left("t"), s.delivered("target")), "1")
		s.want("what is left of what came since", s.left("since"), everything)
	})
}

func TestANodeThatRestartsEveryFewMinutesStillAppliesRetention(t *testing.T) {
	for name, end := range map[string]func(site){"stopped": func(s site) { s.Stop(1) }, "killed": func(s site) { s.Kill(1) }} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := site{nodetest.StartBed(t, testbed.Config{Nodes: 1, OwnStore: true}), t} // with the default intervals
				s.leave("t")
				s.Stop(1)
				time.Sleep(10 * day)
				for range 10 {
					s.Restart(1)
					time.Sleep(3 * time.Minute)
					end(s)
					time.Sleep(time.Minute)
				}
				s.Restart(1)
				s.want("what is left", s.left("t"), nothing)
			})
		})
	}
}

func TestATombstoneOutlastsAStartWithAClockThatIsAhead(t *testing.T) {
	alone(t, func(s site) {
		s.CreateTopicOn("t", s.IDs(), "cleanup.policy=compact", "max.compaction.lag.ms=1000", "delete.retention.ms=3600000")
		tombstone := batch.NewBuilder()
		tombstone.Add(time.Now().UnixMilli(), []byte("key"), nil)
		s.Client(1).Do(nodetest.ProduceRequest("t", 0, tombstone.Build()))
		time.Sleep(time.Minute)
		s.restartWith(30*day, 1)
		time.Sleep(9 * time.Minute)
		s.MoveClock(-30*day, 1)
		time.Sleep(45 * time.Minute)
		s.want("the tombstones", s.delivered("t"), 1)
		time.Sleep(10 * time.Minute)
		s.want("the tombstones after their time", s.delivered("t"), 0)
	})
}

func TestAStampInTheFutureDoesNotSwitchRetentionOff(t *testing.T) {
	alone(t, func(s site) {
		// The clock is wrong for so long that the node has no record of when it was not.
		s.restartWith(365*day, 1)
		time.Sleep(settled)
		s.leave("t")
		s.Stop(1)
		s.want("removing the node's history", s.Disk(1).Remove(testbed.DataDir+"/pawl.clock"), nil)
		s.MoveClock(-365*day, 1)
		s.Restart(1)
		for range 4 { // and a steady trickle must not keep the segment from rolling
			time.Sleep(kept / 2)
			s.Client(1).Produce("t", 0, "later")
		}
		s.want("what is left", s.left("t"), "record")
	})
}

func TestOneWrongClockOfThreeCostsNothingHoweverLongItLasts(t *testing.T) {
	ways := map[string]func(site, time.Duration){
		"running":   func(s site, by time.Duration) { s.MoveClock(by, 1) },
		"restarted": func(s site, by time.Duration) { s.restartWith(by, 1) },
		"wiped":     func(s site, by time.Duration) { s.Wipe(1); s.MoveClock(by, 1); s.Restart(1) },
	}
	for _, by := range []time.Duration{30 * day, -30 * day} {
		for name, spoil := range ways {
			t.Run(fmt.Sprint(by, " ", name), func(t *testing.T) {
				inSite(t, testbed.Config{Nodes: 3}, func(s site) {
					began := time.Now()
					s.leave("before")
					s.schedule("target", "deliver-after", "1h")
					spoil(s, by)
					time.Sleep(time.Minute)
					s.want("the doubts", s.doubts(), []int32{1})
					s.wantLogged("clock is in doubt")
					s.want("whether the node still leads", s.Leader("target", 0) == 1, false)
					s.leave("during")
					s.wantDeliveryAt("target", began.Add(time.Hour))
					s.MoveClock(-by, 1)
					time.Sleep(time.Minute)
					s.want("the doubts after the correction", s.doubts(), []int32{})
					s.want("the leader after the correction", s.Leader("target", 0), 1)
					time.Sleep(time.Until(began.Add(kept - time.Minute)))
					s.want("what is left", []string{s.left("before"), s.left("during")}, []string{everything, everything})
					time.Sleep(settled)
					s.want("what is left in the end", s.left("before")+s.left("during"), nothing)
				})
			})
		}
	}
}

func (s site) doubts() []int32 {
	return slices.DeleteFunc(s.IDs(), func(id int32) bool { return s.Node(id) == nil || s.Node(id).Clock.Status().Doubt == "" })
}

func TestOfTwoNodesTheOneThatRanOnIsBelieved(t *testing.T) {
	inSite(t, testbed.Config{Nodes: 2}, func(s site) {
		s.schedule("target", "deliver-after", "1h")
		due := time.Now().Add(time.Hour)
		time.Sleep(time.Second)
		s.restartWith(30*day, 1)
		time.Sleep(time.Minute)
		s.want("the doubts", s.doubts(), []int32{1})
		s.wantDeliveryAt("target", due)
	})
}

func TestTwoNodesThatStartWithDifferentClocksBothHoldBack(t *testing.T) {
	inSite(t, testbed.Config{Nodes: 2}, func(s site) {
		s.leave("t")
		s.schedule("target", "deliver-after", "10m")
		s.Stop(1, 2)
		s.MoveClock(30*day, 1)
		s.Restart(1, 2)
		time.Sleep(time.Hour)
		s.want("the doubts", s.doubts(), []int32{1, 2})
		s.want("the deliveries", s.delivered("target"), 0)
		s.want("the error for a delay", s.trySchedule("target", "deliver-after", "1s"), kerr.NotLeaderForPartition.Code)
		s.leave("during")
		s.MoveClock(-30*day, 1)
		time.Sleep(time.Minute)
		s.want("the doubts after the correction", s.doubts(), []int32{})
		s.want("the deliveries after the correction", s.delivered("target"), 1)
		s.want("what is left", []string{s.left("t"), s.left("during")}, []string{everything, everything})
		time.Sleep(kept + settled)
		s.want("what is left in the end", s.left("t")+s.left("during"), nothing)
	})
}

func TestWhenAllClocksJumpTheNodesFollowThemTogether(t *testing.T) {
	inSite(t, testbed.Config{Nodes: 3}, func(s site) {
		s.schedule("target", "deliver-at", time.Now().Add(day).Format(time.RFC3339))
		for _, id := range s.IDs() {
			s.MoveClock(2*day, id)
			time.Sleep(25 * time.Second)
		}
		time.Sleep(10 * time.Minute)
		s.want("the deliveries during the trial", s.delivered("target"), 0)
		time.Sleep(10 * time.Minute)
		s.want("the deliveries after it", s.delivered("target"), 1)
		for _, id := range s.IDs() {
			s.want("the status", s.Node(id).Clock.Status(), clock.Status{})
		}
	})
}
