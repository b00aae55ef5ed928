package brokertest_test

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

// Each of these appears if some package, however far down, imports the one that serves it.
func TestEmbeddingPutsNothingOnTheDefaultMux(t *testing.T) {
	for _, path := range []string{"/debug/vars", "/debug/pprof/", "/debug/requests", "/metrics"} {
		if _, pattern := http.DefaultServeMux.Handler(httptest.NewRequest(http.MethodGet, path, nil)); pattern != "" {
			t.Errorf("a program that embeds a broker would serve %s", pattern)
		}
	}
}
