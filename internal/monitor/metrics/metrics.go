// Package metrics keeps one node's figures for Prometheus. Only requests, fsyncs
// and timers are counted as they happen; the rest is read at each scrape. It may
// import status and what that imports.
//
// It does without Prometheus's client, which imports expvar and so would publish
// the command line of every program that embeds a broker on its default mux.
package metrics

import (
	"io"
	"iter"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/monitor/status"
)

// maxScrapes is how many scrapes run at once; more are refused.
const maxScrapes = 4

// WriteProcess adds the figures of the whole process to each scrape, in Prometheus's
// text format. A program that wants them sets it before it starts a node.
var WriteProcess func(io.Writer)

// A Set is the metrics of one node.
type Set struct {
	// byKey's last place is for the keys that Kafka does not have.
	byKey           [kmsg.MaxKey + 2]atomic.Pointer[requestSeries]
	fsync, lateness histogram

	node    atomic.Pointer[status.Reader]
	scrapes atomic.Int32
}

type requestSeries struct {
	name                        string
	duration                    histogram
	requestBytes, responseBytes atomic.Int64
}

// New returns a Set that has counted nothing.
func New() *Set { return new(Set) }

// ServeHTTP answers a scrape.
func (s *Set) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	defer s.scrapes.Add(-1)
	if s.scrapes.Add(1) > maxScrapes {
		http.Error(w, "too many scrapes are running", http.StatusServiceUnavailable)
		return
	}
	p := new(page)
	s.writeCounted(p)
	writeState(p, s.node.Load())
	if WriteProcess != nil {
		WriteProcess(p)
	}
	w.Header().Set("Content-Type", contentType)
	_, _ = p.WriteTo(w) // the client has gone
}

func (s *Set) writeCounted(p *page) {
	duration := p.histogram("pawl_request_duration_seconds",
		"Time from reading a request to encoding its response, with the time that it was parked.", "request")
	for series := range s.requests() {
		duration(&series.duration, series.name)
	}
	received := p.counter("pawl_request_bytes_total", "Bytes of the requests that have been answered.", "request")
	for series := range s.requests() {
		received(series.requestBytes.Load(), series.name)
	}
	sent := p.counter("pawl_response_bytes_total", "Bytes of responses.", "request")
	for series := range s.requests() {
		sent(series.responseBytes.Load(), series.name)
	}
	p.histogram("pawl_fsync_duration_seconds", "Time that each fsync of a log took.")(&s.fsync)
	p.histogram("pawl_timer_lateness_seconds",
		"How long after its deadline each timer fired. Up to 1 ms comes from the wheel's tick.")(&s.lateness)
}

// requests yields the request types that have been answered at least once.
func (s *Set) requests() iter.Seq[*requestSeries] {
	return func(yield func(*requestSeries) bool) {
		for key := range s.byKey {
			if series := s.byKey[key].Load(); series != nil && !yield(series) {
				return
			}
		}
	}
}

// Show adds the figures of a running node, or with nil takes them away.
func (s *Set) Show(node *status.Reader) { s.node.Store(node) }

// ObserveRequest allocates only for the first request of each type.
func (s *Set) ObserveRequest(key int16, took time.Duration, requestBytes, responseBytes int) {
	place := &s.byKey[min(uint16(key), uint16(len(s.byKey)-1))]
	if place.Load() == nil {
		place.CompareAndSwap(nil, &requestSeries{name: kmsg.NameForKey(key)})
	}
	series := place.Load()
	series.duration.observe(took)
	series.requestBytes.Add(int64(requestBytes))
	series.responseBytes.Add(int64(responseBytes))
}

// ObserveSync counts one fsync.
func (s *Set) ObserveSync(took time.Duration) { s.fsync.observe(took) }

// ObserveLateness counts one timer.
func (s *Set) ObserveLateness(late time.Duration) { s.lateness.observe(late) }

// Traffic returns the totals from which the live page works out throughput.
func (s *Set) Traffic() (t status.Traffic) {
	for series := range s.requests() {
		t.Requests += series.duration.count()
	}
	if produce := s.byKey[kmsg.Produce].Load(); produce != nil {
		t.ProducedBytes = produce.requestBytes.Load()
	}
	if fetch := s.byKey[kmsg.Fetch].Load(); fetch != nil {
		t.FetchedBytes = fetch.responseBytes.Load()
	}
	return t
}
