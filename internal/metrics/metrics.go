// Package metrics keeps one node's figures for Prometheus. Only requests, fsyncs
// and timers are counted as they happen; the rest is read at each scrape. It may
// import survey and all that is below it.
package metrics

import (
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/survey"
)

// maxScrapes is how many scrapes run at once; more are refused.
const maxScrapes = 4

// buckets run from a request that touches only memory to a long poll, in seconds.
var buckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 30}

// A Set is the metrics of one node.
type Set struct {
	durations                   *prometheus.HistogramVec
	requestBytes, responseBytes *prometheus.CounterVec
	// byKey spares a request the search by label. Its last place is for any other key.
	byKey           [kmsg.MaxKey + 2]atomic.Pointer[requestSeries]
	fsync, lateness prometheus.Histogram

	state   state
	handler func() http.Handler
}

type requestSeries struct {
	duration                    prometheus.Histogram
	requestBytes, responseBytes prometheus.Counter
}

// New returns a Set with a registry of its own, which is made at the first scrape.
func New() *Set {
	histogram := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}
	}
	counters := func(name, help string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"request"})
	}
	s := &Set{
		durations: prometheus.NewHistogramVec(histogram("pawl_request_duration_seconds",
			"Time from reading a request to encoding its response, with the time that it was parked."), []string{"request"}),
		requestBytes:  counters("pawl_request_bytes_total", "Bytes of the requests that have been answered."),
		responseBytes: counters("pawl_response_bytes_total", "Bytes of responses."),
		fsync:         prometheus.NewHistogram(histogram("pawl_fsync_duration_seconds", "Time that each fsync of a log took.")),
		lateness: prometheus.NewHistogram(histogram("pawl_timer_lateness_seconds",
			"How long after its deadline each timer fired. Up to 1 ms comes from the wheel's tick.")),
	}
	s.handler = sync.OnceValue(func() http.Handler {
		registry := prometheus.NewRegistry()
		registry.MustRegister(s.durations, s.requestBytes, s.responseBytes, s.fsync, s.lateness, &s.state,
			collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
	})
	return s
}

// ServeHTTP answers a scrape.
func (s *Set) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.handler().ServeHTTP(w, r) }

// Show adds the figures of a running node, or with nil takes them away.
func (s *Set) Show(node *survey.Survey) { s.state.node.Store(node) }

// ObserveRequest allocates only for the first request of each type.
func (s *Set) ObserveRequest(key int16, took time.Duration, requestBytes, responseBytes int) {
	place := &s.byKey[min(uint16(key), uint16(len(s.byKey)-1))]
	series := place.Load()
	if series == nil {
		name := kmsg.NameForKey(key)
		series = &requestSeries{
			s.durations.WithLabelValues(name).(prometheus.Histogram),
			s.requestBytes.WithLabelValues(name), s.responseBytes.WithLabelValues(name),
		}
		place.Store(series)
	}
	series.duration.Observe(took.Seconds())
	series.requestBytes.Add(float64(requestBytes))
	series.responseBytes.Add(float64(responseBytes))
}

// ObserveSync counts one fsync.
func (s *Set) ObserveSync(took time.Duration) { s.fsync.Observe(took.Seconds()) }

// ObserveLateness counts one timer.
func (s *Set) ObserveLateness(late time.Duration) { s.lateness.Observe(late.Seconds()) }

// Traffic returns the totals from which the live page works out throughput.
func (s *Set) Traffic() (t survey.Traffic) {
	for key := range s.byKey {
		series := s.byKey[key].Load()
		if series == nil {
			continue
		}
		t.Requests += int64(read(series.duration).GetHistogram().GetSampleCount())
		switch kmsg.Key(key) {
		case kmsg.Produce:
			t.ProducedBytes = int64(read(series.requestBytes).GetCounter().GetValue())
		case kmsg.Fetch:
			t.FetchedBytes = int64(read(series.responseBytes).GetCounter().GetValue())
		}
	}
	return t
}

func read(metric prometheus.Metric) *dto.Metric {
	value := new(dto.Metric)
	_ = metric.Write(value) // counters and histograms do not fail
	return value
}
