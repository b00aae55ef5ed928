package workload

import "math"

const (
	trafficLength  = 1 << 16
	keySpace       = 100    // in Kafka's experiment
	brokerKeySpace = 10_000 // where requests are completed through their keys
	timeoutMs      = 200
	payloadBytes   = 100
	normalP75      = 0.6744897501960817 // of the standard normal distribution
)

// An arrival is one request of Kafka's experiment, drawn ahead of time so that
// the generator only has to look it up.
type arrival struct {
	gap     float64 // since the one before; the mean is 1
	delayMs int     // until it is completed, or timeoutMs if it is left to expire
	keys    [3]int
}

// traffic is a cycle of arrivals.
type traffic struct {
	arrivals   []arrival
	meanStayMs float64
}

func newTraffic(medianMs, p75Ms float64, keys int) traffic {
	t := traffic{arrivals: make([]arrival, trafficLength)}
	r, sigma, gaps := newRandom(0), math.Log(p75Ms/medianMs)/normalP75, 0.0
	for i := range t.arrivals {
		a := &t.arrivals[i]
		a.gap = -math.Log(r.fraction())
		normal := math.Sqrt(-2*math.Log(r.fraction())) * math.Cos(2*math.Pi*r.fraction())
		a.delayMs = int(min(math.Round(medianMs*math.Exp(sigma*normal)), timeoutMs))
		a.keys = threeKeys(&r, keys)
		gaps += a.gap
		t.meanStayMs += float64(a.delayMs) / trafficLength
	}
	for i := range t.arrivals {
		t.arrivals[i].gap *= trafficLength / gaps
	}
	return t
}

// delayedAtLeast counts the requests, among the first n, whose delay is ms or more.
func (t traffic) delayedAtLeast(ms, n int) (count int) {
	for i, a := range t.arrivals {
		if a.delayMs >= ms {
			count += (n - i + trafficLength - 1) / trafficLength // how often the cycle reaches it
		}
	}
	return count
}

func threeKeys(r *random, keys int) [3]int {
	for {
		a, b, c := r.below(keys), r.below(keys), r.below(keys)
		if a != b && b != c && a != c {
			return [3]int{a, b, c}
		}
	}
}
