package web_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/monitor/status"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func TestTheWheelShowsAFetchsTimerMovingDown(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.Client(1).CreateTopic("orders", 1)
		s.park("c", "orders", 1, 1)
		dueMs := ask[status.Overview](s.port(1), "/api/node").Wheel.NowMs + 60_000
		for _, step := range []struct {
			after time.Duration
			level int
		}{{30 * time.Second, 2}, {29_900 * time.Millisecond, 1}} {
			pass(step.after)
			w, found := ask[status.Overview](s.port(1), "/api/node").Wheel, 0
			for depth, level := range w.Levels {
				for _, slot := range level.Slots {
					equal(t, "a slot's place in its ring", slot.Index, slot.DueMs/level.SpanMs%int64(w.RingSlots))
					if depth+1 == step.level && slot.DueMs <= dueMs && dueMs < slot.DueMs+level.SpanMs {
						found += slot.Timers
					}
				}
			}
			if found == 0 {
				t.Errorf("level %d has no timer at %d ms: %+v", step.level, dueMs, w)
			}
		}
	})
}

func TestTrafficCountsTheBytesOnTheWire(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		c := s.Client(1)
		c.CreateTopic("orders", 1)
		c.Produce("orders", 0, "one", "two")
		produced := c.SentBytes
		c.Do(nodetest.FetchRequest("orders", 0))
		want := status.Traffic{Requests: 3, ProducedBytes: int64(produced), FetchedBytes: int64(c.ReceivedBytes)}
		equal(t, "traffic", ask[status.Overview](s.port(1), "/api/node").Traffic, want)
	})
}

func TestTopicsAndPartitionsAreFilteredAndPaged(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.coordinator()
		c, p := s.Client(1), s.port(1)
		c.CreateTopic("orders", 300)
		c.CreateTopic("orders-late", 2)
		c.Produce("orders", 299, "a", "b")

		topics := ask[status.Page[status.Topic]](p, "/api/topics")
		equal(t, "topics", topics.Items, []status.Topic{
			{Name: "orders", Replicas: 1, Health: status.Health{Partitions: 300}, SizeBytes: int64(len(nodetest.Batch("a", "b")))},
			{Name: "orders-late", Replicas: 1, Health: status.Health{Partitions: 2}},
			{Name: meta.OffsetsTopic, Internal: true, Replicas: 1, Health: status.Health{Partitions: 1}},
		})
		equal(t, "a filtered page", ask[status.Page[status.Topic]](p, "/api/topics?filter=ORDERS&offset=1"),
			status.Page[status.Topic]{Total: 2, Offset: 1, Items: topics.Items[1:2]})

		for query, want := range map[string][2]int{
			"": {303, 100}, "filter=orders&limit=1000": {302, 302},
			"topic=orders-late": {2, 2}, "topic=none": {0, 0}, "troubled=true": {0, 0},
		} {
			page := ask[status.Page[status.Partition]](p, "/api/partitions?"+query)
			equal(t, query, [2]int{page.Total, len(page.Items)}, want)
		}
		equal(t, "the last partition",
			ask[status.Page[status.Partition]](p, "/api/partitions?topic=orders&offset=299").Items, []status.Partition{
				{
					Topic: "orders", Index: 299, Leader: 1, Replicas: []int32{1},
					InSync: []int32{1}, Condition: status.Healthy, End: new(int64(2)),
				},
			})
	})
}

func TestAPartitionGetsWorseAsItsReplicasGo(t *testing.T) {
	inBubble(t, 4, func(t *testing.T, s *site) {
		s.CreateTopicOn("orders", []int32{1, 2, 3})
		expect := func(condition status.Condition, want status.Health) {
			t.Helper()
			pass(time.Minute)
			equal(t, "health", ask[status.Overview](s.port(4), "/api/node").Health, want)
			equal(t, "condition",
				ask[status.Page[status.Partition]](s.port(4), "/api/partitions?troubled=true").Items[0].Condition, condition)
			s.port(4).expectMetrics(map[string]float64{
				"pawl_offline_partitions": float64(want.Offline), "pawl_under_replicated_partitions": 0,
			})
			s.port(4).expectMetrics(map[string]float64{"pawl_awaiting_operator_partitions": float64(want.AwaitingOperator)})
		}
		s.Kill(3)
		expect(status.UnderReplicated, status.Health{Partitions: 1, UnderReplicated: 1})
		s.port(1).expectMetrics(map[string]float64{
			"pawl_under_replicated_partitions": 1, "pawl_below_minimum_partitions": 0, "pawl_live_nodes": 3,
		})
		equal(t, "nodes", ask[status.Overview](s.port(4), "/api/node").Nodes[1:3], []status.Member{
			{ID: 2, Address: s.Addr(2), Live: true, Replicas: 1, InSync: 1}, {ID: 3, Address: s.Addr(3), Replicas: 1},
		})
		s.Kill(2)
		expect(status.BelowMinimum, status.Health{Partitions: 1, UnderReplicated: 1, BelowMinimum: 1})
		s.port(1).expectMetrics(map[string]float64{"pawl_under_replicated_partitions": 1, "pawl_below_minimum_partitions": 1})
		s.Kill(1)
		expect(status.Offline, status.Health{Partitions: 1, Offline: 1, AwaitingOperator: 1})
	})
}

func TestAClockInDoubtShows(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		pass(time.Minute)
		s.MoveClock(-time.Hour, 2)
		pass(time.Minute)
		s.port(1).expectMetrics(map[string]float64{"pawl_clock_in_doubt": 0, "pawl_clock_ahead_seconds": 0})
		s.port(2).expectMetrics(map[string]float64{"pawl_clock_in_doubt": 1, "pawl_clock_ahead_seconds": -3600})
		status := ask[status.Overview](s.port(2), "/api/node").Clock
		equal(t, "the page's status", []any{status.Doubt, status.AheadMs}, []any{
			"it differs from the other nodes'", -time.Hour.Milliseconds(),
		})
	})
}

func TestAFailedDiskShows(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		c := s.Client(1)
		c.CreateTopic("orders", 2)
		c.Produce("orders", 1, "kept")
		s.SetDiskHook(1, nodetest.WithoutRedo(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync && strings.Contains(op.Path, "orders-1") {
				return errors.New("the disk has failed")
			}
			return nil
		}))
		c.Do(nodetest.ProduceRequest("orders", 1, nodetest.Batch("lost")))
		s.port(1).expectMetrics(map[string]float64{"pawl_failed_replicas": 1})
		troubled := ask[status.Page[status.Partition]](s.port(1), "/api/partitions?troubled=true").Items
		if len(troubled) != 1 || troubled[0].Index != 1 || !troubled[0].Failed {
			t.Errorf("got %+v, want partition 1 to have failed", troubled)
		}
	})
}

func TestLagCountsEndsOnOtherNodesAndSaysWhenTheyAreSilent(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		here := s.coordinator()
		there, p := here%3+1, s.port(here)
		for topic, id := range map[string]int32{"near": here, "far": there} {
			s.CreateTopicOn(topic, []int32{id})
			s.Client(id).Produce(topic, 0, make([]string, 10)...)
		}
		commit(t, s.Client(here), "g", "near", 7)
		commit(t, s.Client(here), "g", "far", 2)
		commit(t, s.Client(here), "ahead", "near", 50)
		commit(t, s.Client(here), "none", "near", -1)

		want := []status.Group{
			{ID: "ahead", State: "Empty", Partitions: 1}, {ID: "g", State: "Empty", Partitions: 2, Lag: 11}, {ID: "none", State: "Empty"},
		}
		for range 20 {
			equal(t, "groups", ask[status.Page[status.Group]](p, "/api/groups").Items, want)
			equal(t, "offsets", ask[status.Page[status.Offset]](p, "/api/offsets?group=g").Items, []status.Offset{
				{Topic: "far", Committed: 2, End: new(int64(10)), Lag: new(int64(8))},
				{Topic: "near", Committed: 7, End: new(int64(10)), Lag: new(int64(3))},
			})
		}
		p.expectMetrics(map[string]float64{
			`pawl_group_lag_records{group="g",topic="far"}`: 8, "pawl_lag_records": 11, `pawl_groups{state="Empty"}`: 3,
		})
		s.port(there).expectMetrics(map[string]float64{
			`pawl_request_duration_seconds_count{request="ListOffsets"}`: 1, "pawl_lag_records": 0,
		})

		s.Partition(here, there, testbed.Stalled)
		pass(time.Second)
		began := time.Now()
		equal(t, "cut off", ask[status.Page[status.Group]](p, "/api/groups?filter=G").Items, []status.Group{
			{ID: "g", State: "Empty", Partitions: 2, Lag: 3, Unknown: 1},
		})
		p.expect("/api/offsets?group=g&limit=1", http.StatusOK, `"end":null,"lag":null`)
		p.expectMetrics(map[string]float64{"pawl_lag_unknown_offsets": 1})
		equal(t, "the wait for the silent node", fmt.Sprint(time.Since(began).Round(time.Second)), "1s")
	})
}

// scheduleRequest produces a record with the value "private" for each delay.
func scheduleRequest(topic string, delays ...string) kmsg.Request {
	builder := batch.NewBuilder()
	for _, delay := range delays {
		builder.Add(time.Now().UnixMilli(), nil, []byte("private"), batch.Header{Key: "deliver-after", Value: []byte(delay)})
	}
	return nodetest.ProduceRequest(meta.ScheduleTopicPrefix+topic, 0, builder.Build())
}

func TestScheduledRecordsAreListedSoonestFirstByTheNodesClock(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		c, p := s.Client(1), s.port(1)
		c.CreateTopic("orders", 1)
		c.CreateTopic(meta.ScheduleTopicPrefix+"orders", 1)
		now := time.Now().UTC()
		equal(t, "the produce's error", nodetest.Produced(c.Do(scheduleRequest("orders", "720h", "10m", "2h"))).ErrorCode, 0)
		s.MoveClock(20*time.Second, 1)
		pass(0)
		equal(t, "the schedule", ask[status.Page[status.Scheduled]](p, "/api/scheduled?limit=2"),
			status.Page[status.Scheduled]{Total: 3, Items: []status.Scheduled{
				{Topic: "orders", Offset: 1, Due: now.Add(10 * time.Minute), RemainingMs: 10*60_000 - 20_000},
				{Topic: "orders", Offset: 2, Due: now.Add(2 * time.Hour), RemainingMs: 120*60_000 - 20_000},
			}})
		p.expectMetrics(map[string]float64{"pawl_scheduled_pending_records": 3})
		for _, path := range privatePaths {
			if strings.Contains(p.get(path).body, "private") {
				t.Errorf("%s shows a record's value", path)
			}
		}
	})
}

// rewrite changes a topic's metadata directly.
func (s *site) rewrite(topic string, change func(*meta.Edit, *meta.Topic)) {
	s.t.Helper()
	cluster := s.Node(1).Cluster
	err := cluster.Update(s.t.Context(), func(edit *meta.Edit) error {
		change(edit, cluster.Topic(topic))
		return nil
	})
	if err != nil {
		s.t.Fatal(err)
	}
}

func TestUnverifiedReplicasAndThoseAheadOfTheLeaderShow(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		s.CreateTopicOn("crashed", []int32{2, 1, 3})
		s.CreateTopicOn("diverged", []int32{2, 1, 3})
		s.Pause(2) // or the leader would see at once that node 3 has caught up
		s.rewrite("crashed", func(edit *meta.Edit, topic *meta.Topic) {
			p := topic.Partitions[0]
			p.Unverified = []int32{3}
			edit.SetPartition(topic, 0, p)
		})
		s.rewrite("diverged", func(edit *meta.Edit, topic *meta.Topic) {
			p := topic.Partitions[0]
			p.ISR, p.Ahead = []int32{1, 2}, []int32{3}
			edit.SetPartition(topic, 0, p)
		})
		p := s.port(1)
		p.expectMetrics(map[string]float64{"pawl_awaiting_operator_partitions": 1, "pawl_offline_partitions": 0})
		equal(t, "health", ask[status.Overview](p, "/api/node").Health, status.Health{
			Partitions: 2, UnderReplicated: 2, AwaitingOperator: 1,
		})
		equal(t, "node 3's replicas in sync", ask[status.Overview](p, "/api/node").Nodes[2].InSync, 0)
		p.expect("/api/partitions?troubled=true&topic=crashed", http.StatusOK, `"unverified":[3]`)
		p.expect("/api/partitions?troubled=true&topic=diverged", http.StatusOK, `"ahead":[3]`)
	})
}

func TestATopicOfTheFirstReleaseWithTooFewReplicasShows(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		s.CreateTopicOn("chosen", []int32{1})
		s.rewrite("chosen", func(edit *meta.Edit, _ *meta.Topic) {
			first := meta.Partition{Replicas: []int32{1}, Leadership: meta.Leadership{Leader: 1, ISR: []int32{1}}}
			edit.PutTopic(&meta.Topic{Name: "old", ID: [16]byte{1}, Partitions: []meta.Partition{first}})
		})
		s.port(1).expectMetrics(map[string]float64{"pawl_narrow_topics": 1})
		topics := ask[status.Page[status.Topic]](s.port(1), "/api/topics").Items
		equal(t, "which is narrow", []bool{topics[0].Narrow, topics[1].Narrow}, []bool{false, true})
	})
}
