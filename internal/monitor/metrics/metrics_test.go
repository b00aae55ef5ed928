package metrics

import (
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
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

func TestADurationCountsInEachBucketThatItDoesNotExceed(t *testing.T) {
	s, page := New(), httptest.NewRecorder()
	for _, took := range []time.Duration{0, time.Second, time.Second + 1, time.Minute - 1} {
		s.ObserveSync(took)
	}
	s.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, want := range []string{
		`_bucket{le="0.0001"} 1`, `_bucket{le="0.5"} 1`, `_bucket{le="1"} 2`,
		`_bucket{le="30"} 3`, `_bucket{le="+Inf"} 4`, "_sum 62", "_count 4",
	} {
		if !strings.Contains(page.Body.String(), "\npawl_fsync_duration_seconds"+want+"\n") {
			t.Errorf("%q is not in:\n%s", want, page.Body)
		}
	}
}

// A stalledClient takes no answer until its channel is closed.
type stalledClient struct {
	*httptest.ResponseRecorder
	reads chan struct{}
}

func (c stalledClient) Write(p []byte) (int, error) {
	<-c.reads
	return len(p), nil
}

func TestOneScrapeTooManyIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, reads := New(), make(chan struct{})
		status := func() int {
			synctest.Wait()
			page := httptest.NewRecorder()
			s.ServeHTTP(page, nil)
			return page.Code
		}
		for range maxScrapes {
			go s.ServeHTTP(stalledClient{httptest.NewRecorder(), reads}, nil)
		}
		during := status()
		close(reads)
		if after := status(); during != http.StatusServiceUnavailable || after != http.StatusOK {
			t.Errorf("got %d, and then %d", during, after)
		}
	})
}

func BenchmarkObserveRequest(b *testing.B) {
	s := New()
	for b.Loop() {
		s.ObserveRequest(0, 700*time.Microsecond, 1200, 60)
	}
}
