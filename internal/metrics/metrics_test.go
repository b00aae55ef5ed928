package metrics

import (
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func TestObservingDoesNotAllocate(t *testing.T) {
	s := New()
	if allocations := testing.AllocsPerRun(100, func() {
		s.ObserveRequest(1, time.Millisecond, 100, 1000)
		s.ObserveSync(time.Millisecond)
		s.ObserveLateness(time.Millisecond)
	}); allocations != 0 {
		t.Errorf("got %v allocations", allocations)
	}
}

func TestUnknownRequestsShareOneSeriesAndSetsShareNothing(t *testing.T) {
	for range 2 {
		s, page := New(), httptest.NewRecorder()
		for _, key := range []int16{-1, 1000, math.MaxInt16} {
			s.ObserveRequest(key, 0, 1, 0)
		}
		s.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
		if want := "pawl_request_bytes_total{request=\"Unknown\"} 3\n"; !strings.Contains(page.Body.String(), want) {
			t.Errorf("%q is not in:\n%s", want, page.Body)
		}
	}
}

func BenchmarkObserveRequest(b *testing.B) {
	s := New()
	for b.Loop() {
		s.ObserveRequest(0, 700*time.Microsecond, 1200, 60)
	}
}

func BenchmarkNew(b *testing.B) {
	for b.Loop() {
		New()
	}
}
