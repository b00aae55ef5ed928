package compare

import "time"

// A clock makes the two brokers' timestamps comparable. Each write gets its own span of milliseconds, and any
// time in that span is rounded to its start.
type clock struct {
	start int64
	spans [][2]int64
}

func newClock() *clock { return &clock{start: time.Now().UnixMilli()} }

// span begins a write's span, and returns the function that ends it.
func (c *clock) span() (end func()) {
	for len(c.spans) > 0 && time.Now().UnixMilli() <= c.spans[len(c.spans)-1][1] {
		time.Sleep(100 * time.Microsecond)
	}
	first := time.Now().UnixMilli()
	return func() { c.spans = append(c.spans, [2]int64{first, time.Now().UnixMilli()}) }
}

func (c *clock) round(ms int64) int64 {
	for _, span := range c.spans {
		if span[0] <= ms && ms <= span[1] {
			return span[0]
		}
	}
	return ms
}

// timestamp returns a timestamp for a record. It is never in a write's span, nor so near a configured limit
// that the moment of sending matters.
func (w *world) timestamp() int64 {
	const minute, hour = 60_000, 3_600_000
	now := w.clock.start
	if w.chance(4) {
		return oneOf(w, -1, 0, now-2*hour, now-200*hour, now+hour/2, now+2*hour)
	}
	return now - minute - 1000*w.rand.Int64N(20)
}

// searchTime returns a time to look for: at, just after or between those of records.
func (w *world) searchTime() int64 {
	if spans := w.clock.spans; len(spans) > 0 && w.chance(20) {
		return oneOf(w, spans...)[0]
	}
	return max(0, w.timestamp()+oneOf[int64](w, 0, 0, 1, -1))
}
