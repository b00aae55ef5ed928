package web_test

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/monitor/status"
)

func TestWithoutAQuorumANodeShowsWhoAnswers(t *testing.T) {
	for name, strike := range map[string]func(*site){
		"killed": func(s *site) { s.Kill(2, 3) },
		"frozen": func(s *site) { s.Pause(2, 3) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, 3, func(t *testing.T, s *site) {
				s.CreateTopicOn("here", []int32{1, 2, 3})
				s.CreateTopicOn("there", []int32{2, 3, 1})
				p := s.port(1)
				p.expectMetrics(map[string]float64{"pawl_metadata_quorum": 1, "pawl_live_nodes": 3, "pawl_offline_partitions": 0})
				s.SetQuorum(false)
				strike(s)
				pass(time.Minute)

				began := time.Now()
				var scrapes sync.WaitGroup
				for range 4 {
					scrapes.Go(func() {
						p.expectMetrics(map[string]float64{
							"pawl_metadata_quorum": 0, "pawl_live_nodes": 1, "pawl_offline_partitions": 1,
							"pawl_under_replicated_partitions": 1, "pawl_below_minimum_partitions": 1, "pawl_ready": 1,
						})
					})
				}
				scrapes.Wait()
				if took := time.Since(began); took > 2100*time.Millisecond {
					t.Errorf("four scrapes at once took %v", took)
				}
				overview := ask[status.Overview](p, "/api/node")
				equal(t, "health", overview.Health, status.Health{Partitions: 2, UnderReplicated: 1, BelowMinimum: 1, Offline: 1})
				equal(t, "a silent node", overview.Nodes[1], status.Member{ID: 2, Address: s.Addr(2), Replicas: 2})
				equal(t, "a topic", ask[status.Page[status.Topic]](p, "/api/topics?filter=there").Items[0].Offline, 1)
				equal(t, "a partition", ask[status.Page[status.Partition]](p, "/api/partitions?topic=there").Items, []status.Partition{
					{Topic: "there", Leader: meta.NoLeader, Replicas: []int32{2, 3, 1}, InSync: []int32{1}, Condition: status.Offline},
				})
				p.expect("/readyz", http.StatusOK, "ready")
			})
		})
	}
}

func TestWithoutAQuorumNoPartitionIsCalledHealthy(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		s.CreateTopicOn("orders", []int32{1, 2, 3})
		p := s.port(1)
		s.SetQuorum(false)
		p.expectMetrics(map[string]float64{"pawl_metadata_quorum": 0, "pawl_live_nodes": 3, "pawl_offline_partitions": 0})
		equal(t, "health", ask[status.Overview](p, "/api/node").Health, status.Health{Partitions: 1, Unknown: 1})
		p.expect("/api/partitions?troubled=true", http.StatusOK, `"condition":"unknown"`)

		s.SetQuorum(true)
		pass(time.Minute)
		p.expectMetrics(map[string]float64{"pawl_metadata_quorum": 1})
		equal(t, "health afterwards", ask[status.Overview](p, "/api/node").Health, status.Health{Partitions: 1})
	})
}

func TestWhyANodeIsUnfitShowsOnEveryNode(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		const series = `pawl_unfit_to_lead{cause="clock"}`
		pass(time.Minute)
		s.MoveClock(-time.Hour, 2)
		pass(time.Minute)
		s.port(2).expectMetrics(map[string]float64{series: 1, "pawl_feature_level": 2})
		equal(t, "a fit node's series", s.port(1).scrape()[series], 0)
		for _, id := range []int32{1, 2} {
			nodes := ask[status.Overview](s.port(id), "/api/node").Nodes
			equal(t, "the causes", [][]string{nodes[0].Unfit, nodes[1].Unfit}, [][]string{nil, {"clock"}})
		}
		s.MoveClock(time.Hour, 2)
		pass(time.Minute)
		equal(t, "the series afterwards", s.port(2).scrape()[series], 0)
	})
}

func TestANodeThatHasLeftIsOutOfSyncBeforeTheControllerSaysSo(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, s *site) {
		controller := s.Node(1).Controller.ID()
		observer, gone := controller%3+1, (controller+1)%3+1
		s.CreateTopicOn("orders", []int32{gone})
		s.Pause(controller, gone)
		err := s.Node(observer).Cluster.Update(t.Context(), func(edit *meta.Edit) error {
			edit.DeleteRegistration(gone)
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		s.port(observer).expectMetrics(map[string]float64{"pawl_live_nodes": 2, "pawl_offline_partitions": 1})
	})
}
