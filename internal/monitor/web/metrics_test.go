package web_test

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

func TestRequestsPurgatoriesFsyncsAndTimersAreCounted(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		c, p := s.Client(1), s.port(1)
		c.CreateTopic("orders", 2)
		c.Produce("orders", 0, "makes the segment")
		s.park("patient", "orders", 2, 1<<20)
		s.park("first", "orders", 1, 1<<20) // these two wait on the same partition
		s.park("second", "orders", 1, 1<<20)
		before := p.scrape()
		s.SetSyncDelay(1, 20*time.Millisecond)
		c.Produce("orders", 0, "makes the segment")
		p.expectMetrics(map[string]float64{
			`pawl_request_duration_seconds_bucket{request="Produce",le="0.01"}`:  1,
			`pawl_request_duration_seconds_bucket{request="Produce",le="0.025"}`: 2,
			`pawl_request_bytes_total{request="Produce"}`:                        float64(2 * c.SentBytes),
			`pawl_response_bytes_total{request="Produce"}`:                       float64(2 * c.ReceivedBytes),
			`pawl_purgatory_waiting{purgatory="fetch"}`:                          3,
			`pawl_purgatory_keys{purgatory="fetch"}`:                             2,
			"pawl_fsync_duration_seconds_count":                                  before["pawl_fsync_duration_seconds_count"] + 1,
			"pawl_fsync_duration_seconds_sum":                                    0.02,
			"pawl_led_partitions":                                                2,
		})
		pass(time.Minute)
		p.expectMetrics(map[string]float64{
			`pawl_purgatory_waiting{purgatory="fetch"}`:                           0,
			`pawl_purgatory_completed_total{outcome="expired",purgatory="fetch"}`: 3,
			`pawl_request_duration_seconds_sum{request="Fetch"}`:                  180,
		})
		after := p.scrape()
		if fired := after["pawl_timer_lateness_seconds_count"]; fired == 0 ||
			fired != after[`pawl_timer_lateness_seconds_bucket{le="0.001"}`] {
			t.Errorf("%v timers fired, and not all within a tick", fired)
		}
	})
}

func TestBeingLookedAtLeavesAnIdleNodeIdle(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		p := s.port(1)
		look := func() (timers, fired float64) {
			for _, path := range privatePaths {
				p.get(path)
			}
			values := p.scrape()
			return values["pawl_timers"], values["pawl_timer_lateness_seconds_count"]
		}
		pass(time.Hour)
		timers, fired := look()
		pass(10 * time.Second)
		timersAfter, firedAfter := look()
		equal(t, "timers pending and fired", []float64{timersAfter, firedAfter}, []float64{timers, fired})
	})
}

func TestClientsCannotMultiplyOrBreakTheSeries(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, s *site) {
		s.coordinator()
		c := s.Client(1)
		c.CreateTopic("orders", 1)
		c.Produce("orders", 0, make([]string, 1000)...)
		for i := range 600 {
			commit(t, c, fmt.Sprint("g", i), "orders", int64(1000-i))
		}
		for _, odd := range []string{"a\"b}\n\\", "x\xff", "x\xfe"} {
			commit(t, c, odd, "orders", 0)
		}
		s.port(1).expectMetrics(map[string]float64{
			`pawl_group_lag_records{group="a\"b}\n\\",topic="orders"}`:   1000,
			"pawl_group_lag_records{group=\"x\uFFFD\",topic=\"orders\"}": 2000,
			`pawl_group_lag_records{group="g102",topic="orders"}`:        102,
			"pawl_lag_records": 3000 + 599*600/2,
		})
		equal(t, "series", strings.Count(s.port(1).get("/metrics").body, "\npawl_group_lag_records{"), 500)
	})
}

func TestTheDocsListEveryMetric(t *testing.T) {
	page, err := os.ReadFile("../../../docs/reference/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	inBubble(t, 2, func(t *testing.T, s *site) {
		id := s.coordinator()
		s.CreateTopicOn("orders", []int32{id})
		commit(t, s.Client(id), "g", "orders", 0)
		for _, unfit := range []int32{3 - id, id} { // the other first, so that nothing is handed over
			s.Node(unfit).Controller.SetUnfit("a test", true)
			pass(time.Second)
		}
		parser := expfmt.NewTextParser(model.LegacyValidation)
		families, err := parser.TextToMetricFamilies(strings.NewReader(s.port(id).get("/metrics").body))
		if err != nil {
			t.Fatal(err)
		}
		var rows []string
		for _, name := range slices.Sorted(maps.Keys(families)) {
			var labels []string
			family := families[name]
			for _, label := range family.Metric[0].Label {
				labels = append(labels, "`"+label.GetName()+"`")
			}
			if strings.HasPrefix(name, "pawl_") {
				rows = append(rows, fmt.Sprintf("| `%s` | %s | %s | %s |", name,
					strings.ToLower(family.GetType().String()), strings.Join(labels, ", "), family.GetHelp()))
			}
		}
		documented := regexp.MustCompile("(?m)^\\| `pawl_\\w+` \\| (gauge|counter|histogram) .*\\|").FindAllString(string(page), -1)
		slices.Sort(documented)
		if !slices.Equal(documented, rows) {
			t.Errorf("the table of metrics in docs/reference/metrics.md should have these rows, in any order:\n%s",
				strings.Join(rows, "\n"))
		}
	})
}
