package metrics

import (
	"math"
	"slices"
	"strconv"
	"sync/atomic"
	"time"
)

// bounds run from a request that touches only memory to a long poll.
var bounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 10 * time.Second, 30 * time.Second,
}

// A histogram counts durations, and is safe for concurrent use.
type histogram struct {
	// counts has a bucket for each bound, and a last one for longer durations.
	counts [len(bounds) + 1]atomic.Int64
	// sumSeconds holds a float64: in nanoseconds, 10,000 long polls would overflow it in 11 days.
	sumSeconds atomic.Uint64
}

func (h *histogram) observe(d time.Duration) {
	bucket, _ := slices.BinarySearch(bounds[:], d)
	h.counts[bucket].Add(1)
	for {
		old := h.sumSeconds.Load()
		if h.sumSeconds.CompareAndSwap(old, math.Float64bits(math.Float64frombits(old)+d.Seconds())) {
			return
		}
	}
}

func (h *histogram) count() (total int64) {
	for i := range h.counts {
		total += h.counts[i].Load()
	}
	return total
}

// histogram begins a metric, and returns the function that writes one of its series.
func (p *page) histogram(name, help string, labels ...string) func(h *histogram, labelValues ...string) {
	p.begin(name, "histogram", help)
	bucketLabels := append(slices.Clip(labels), "le")
	return func(h *histogram, labelValues ...string) {
		var total int64
		for i := range h.counts {
			bound := "+Inf"
			if i < len(bounds) {
				bound = strconv.FormatFloat(bounds[i].Seconds(), 'f', -1, 64)
			}
			total += h.counts[i].Load()
			p.sample(name+"_bucket", total, bucketLabels, append(slices.Clip(labelValues), bound))
		}
		p.sample(name+"_sum", math.Float64frombits(h.sumSeconds.Load()), labels, labelValues)
		p.sample(name+"_count", total, labels, labelValues)
	}
}
