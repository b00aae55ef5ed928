package main

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/pawlmq/pawl/internal/monitor/metrics"
)

func TestAScrapeHasTheProcessesMetricsAndNotEtcds(t *testing.T) {
	page, parser := httptest.NewRecorder(), expfmt.NewTextParser(model.LegacyValidation)
	metrics.New().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	families, err := parser.TextToMetricFamilies(page.Body)
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]bool{"pawl_ready": true, "go_goroutines": true, "etcd_server_has_leader": false} {
		if has := families[name] != nil; has != want {
			t.Errorf("%s is there: %v", name, has)
		}
	}
}
