package trial

import (
	"testing"
	"time"
)

func TestPercentilesAreByNearestRank(t *testing.T) {
	var delays []time.Duration
	for i := range 1000 {
		delays = append(delays, time.Duration(i+1))
	}
	for p, want := range map[float64]time.Duration{50: 500, 99: 990, 99.8: 998, 99.9: 999} {
		if got := percentile(delays, p); got != want {
			t.Errorf("p%v of 1 to 1000 is %d; want %d", p, got, want)
		}
	}
	if got := percentile(delays[:10], 99); got != 10 {
		t.Errorf("p99 of 1 to 10 is %d", got)
	}
}

func TestAToolsRateCountsOnlyIfItHandledEveryRecord(t *testing.T) {
	const (
		produced = "300 records sent, 60.0 records/sec (0.06 MB/sec), 5.0 ms avg latency, 9.0 ms max latency.\n" +
			"500 records sent, 71.5 records/sec (0.07 MB/sec), 5.00 ms avg latency, " +
			"9.00 ms max latency, 4 ms 50th, 8 ms 95th, 9 ms 99th, 9 ms 99.9th.\n"
		consumed = "2026-01-02 03:04:05:006, 2026-01-02 03:04:07:006, 0.4768, 0.2384, 500, 250.0000, 1000, 1000, 0.4768, 500.0000\n"
	)
	if rate, err := reportedRate(producerReport, []byte(produced), 500); rate != 71.5 || err != nil {
		t.Errorf("the producer: got %v and %v", rate, err)
	}
	if rate, err := reportedRate(consumerReport, []byte(consumed), 500); rate != 500 || err != nil {
		t.Errorf("the consumer: got %v and %v", rate, err)
	}
	if _, err := reportedRate(consumerReport, []byte(consumed), 501); err == nil {
		t.Error("a missing record went unseen")
	}
}
