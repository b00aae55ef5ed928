package workload

import (
	"strings"
	"testing"
	"testing/synctest"
)

func TestATrialCompletesRequestsInTheChosenWayAndCountsTheExpired(t *testing.T) {
	const n = trafficLength + 10_000
	for _, byNotify := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			e := experiment{traffic: newTraffic(200, 400, brokerKeySpace), byNotify: byNotify}
			var closeBoth func()
			e.purgatory, closeBoth = newPurgatory()
			defer closeBoth()
			result, err := e.trial(n, 50_000)
			if err != nil || !e.onTime(n, result) {
				t.Fatalf("by Notify %v: got %+v, %v", byNotify, result, err)
			}
			stats := e.purgatory.Stats()
			chosen, other := stats.Forced, stats.Satisfied
			if byNotify {
				chosen, other = other, chosen
			}
			if int(stats.Expired) != result.expired || int(chosen) != n-result.expired || other != 0 {
				t.Errorf("by Notify %v: the trial counted %d expired, and the purgatory has %+v", byNotify, result.expired, stats)
			}
		})
	}
}

func TestWrongCountsAreRefused(t *testing.T) {
	const n = 2*trafficLength + 1000
	e := experiment{traffic: newTraffic(20, 60, keySpace)}
	var closeBoth func()
	e.purgatory, closeBoth = newPurgatory()
	defer closeBoth()
	left := 0
	for i := range n {
		if e.arrivals[i%trafficLength].delayMs == timeoutMs {
			left++
		}
	}
	if err := e.checkCounts(n, n, left); err != nil || !e.onTime(n, trialResult{keptUp: true, expired: left}) {
		t.Errorf("the right counts were refused (%v)", err)
	}
	if e.checkCounts(n, n+1, left) == nil {
		t.Error("a request that was completed twice passed")
	}
	if e.checkCounts(n, n, left-1) == nil {
		t.Error("too few expiries passed")
	}
	if e.onTime(n, trialResult{keptUp: true, expired: left + n/50}) {
		t.Error("too many expiries passed")
	}
}

func TestAFixedRateThatIsNotKeptGivesNoFigure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := experiment{traffic: newTraffic(20, 60, keySpace)}
		for i := range e.arrivals {
			e.arrivals[i].gap *= 1.2
		}
		figures, err := costAtFixedRate(Job{Contender: "pawl", Size: 10_000, Scale: 0.04}, &e)
		if figures != nil || err == nil || !strings.Contains(err.Error(), "fell behind") {
			t.Errorf("got %v, %v", figures, err)
		}
	})
}
