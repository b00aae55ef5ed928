package workload

import (
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// Java's Traffic checks itself against the same numbers.
func TestTrafficIsTheSameAsOnTheJavaSide(t *testing.T) {
	for _, c := range []struct {
		medianMs, p75Ms float64
		keys            int
		want            int32
	}{
		{20, 60, keySpace, 243322253},
		{200, 400, keySpace, 507700204},
		{20, 60, brokerKeySpace, -1294325611},
		{200, 400, brokerKeySpace, -1975223503},
	} {
		if got := newTraffic(c.medianMs, c.p75Ms, c.keys).checksum(); got != c.want {
			t.Errorf("median %v ms, %d keys: the checksum is %d", c.medianMs, c.keys, got)
		}
	}
}

func (t traffic) checksum() (sum int32) {
	for _, a := range t.arrivals {
		for _, v := range []int{int(a.gap * 1000), a.delayMs, a.keys[0], a.keys[1], a.keys[2]} {
			sum = sum*31 + int32(v)
		}
	}
	return sum
}

func TestTrafficHasTheStatedDistributions(t *testing.T) {
	var delays []int
	longGaps := 0.0
	for _, a := range newTraffic(20, 60, keySpace).arrivals {
		delays = append(delays, a.delayMs)
		if a.gap > 1 {
			longGaps++
		}
	}
	slices.Sort(delays)
	median, p75 := delays[trafficLength/2], delays[trafficLength*3/4]
	if median != 20 || p75 < 59 || p75 > 61 || slices.Max(delays) != timeoutMs {
		t.Errorf("delays have median %d, p75 %d and maximum %d", median, p75, slices.Max(delays))
	}
	if share := longGaps / trafficLength; math.Abs(share-1/math.E) > 0.01 {
		t.Errorf("%.3f of the gaps exceed the mean; an exponential distribution gives 1/e", share)
	}
}

func TestTheSearchEndsJustUnderTheLimit(t *testing.T) {
	const limit = 500_000
	for _, guess := range []float64{limit / 8, limit * 0.95, limit, limit * 1.3, limit * 8} {
		got, err := highestRate(guess, func(rate float64) (bool, error) { return rate <= limit, nil })
		if err != nil || got > limit || got < limit/1.06 {
			t.Errorf("from %v: got %v, %v", guess, got, err)
		}
	}
	if _, err := highestRate(limit, func(float64) (bool, error) { return false, nil }); err == nil {
		t.Error("a contender that sustains nothing was given a rate")
	}
}

func TestATrialKeepsUpOnlyIfRequestsCompleteOnTime(t *testing.T) {
	for _, extraMs := range []int{0, 2 * toleranceMs} {
		synctest.Test(t, func(t *testing.T) {
			e := experiment{traffic: newTraffic(20, 60, keySpace)}
			var closeBoth func()
			e.purgatory, closeBoth = newPurgatory()
			defer closeBoth()
			for i := range e.arrivals {
				e.arrivals[i].delayMs += extraMs
			}
			result, err := e.trial(40_000, 20_000)
			if err != nil || result.keptUp != (extraMs == 0) || math.Abs(result.perSecond/20_000-1) > 0.02 {
				t.Errorf("%d ms behind: got %+v, %v", extraMs, result, err)
			}
		})
	}
}

func TestEveryContenderStopsResetsAndFires(t *testing.T) {
	for _, name := range []string{"pawl", "pawl-slack", "pawl-afterfunc", "std", "std-reused", "go-zero", "pawl-map", "ttlcache"} {
		synctest.Test(t, func(t *testing.T) {
			c, err := newTimers(Job{Contender: name}, 3)
			if err != nil {
				t.Fatal(err)
			}
			defer c.close()
			fired := make(chan int, 3)
			for i := range 3 {
				c.start(i, 100*time.Millisecond, func() { fired <- i })
			}
			c.stop(0)
			c.reset(1, 300*time.Millisecond)
			for _, want := range []int{2, 1} {
				time.Sleep(200 * time.Millisecond)
				if n := len(fired); n != 1 || <-fired != want {
					t.Errorf("%s: %d timers fired; want only number %d", name, n, want)
				}
			}
		})
	}
}
