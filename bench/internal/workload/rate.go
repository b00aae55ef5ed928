package workload

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"time"
)

const (
	trialTime    = 1500 * time.Millisecond // a million requests alone can be over in two or three timeouts
	minTrialTime = 400 * time.Millisecond  // at any scale: in less, a backlog could pass for requests that are waiting
	toleranceMs  = 15                      // of arrivals, beyond those that ought to be waiting
	firstGuess   = 0.8                     // of the rate flat out, which ignores the backlog
	rateStep     = 1.12
	lowestRate   = 1000
	roomyBytes   = 2 << 30 // the Java contenders' heap

	fixedRate         = 250_000 // requests a second
	fixedRateAttempts = 3       // since the machine itself can stall
)

func sustainedRate(j Job, medianMs, p75Ms float64) (Figures, error) {
	e := experiment{traffic: newTraffic(medianMs, p75Ms, keySpace)}
	switch j.Contender {
	case "go-generator":
		result, err := e.trial(4*j.Size, math.Inf(1))
		return Figures{"per_second": result.perSecond}, err
	case "pawl-roomy":
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(roomyBytes))
		pretouch(roomyBytes * j.Scale * 0.9)
		defer debug.SetGCPercent(debug.SetGCPercent(-1))
	case "pawl":
	default:
		return nil, j.unknownContender()
	}
	var closeBoth func()
	e.purgatory, closeBoth = newPurgatory()
	defer closeBoth()

	flatOut, err := e.trial(j.Size, math.Inf(1))
	if err != nil {
		return nil, err
	}
	rate, err := highestRate(flatOut.perSecond*firstGuess, func(rate float64) (bool, error) {
		runtime.GC() // so that no trial inherits the garbage of the one before
		result, err := e.trial(max(j.Size, int(rate*max(j.span(trialTime), minTrialTime).Seconds())), rate)
		fmt.Fprintf(os.Stderr, "%.0f a second: kept up %v\n", rate, result.keptUp) // seen when a job is run directly
		return result.keptUp, err
	})
	return Figures{"per_second": rate}, err
}

// highestRate steps from a guess until it has one rate that is sustained and one
// that is not, in growing strides, and then narrows the two to within 6%.
func highestRate(guess float64, sustains func(rate float64) (bool, error)) (float64, error) {
	good, bad := 0.0, math.Inf(1)
	for rate, stride := guess, rateStep; bad > good*1.06; {
		if rate < lowestRate {
			return 0, errors.New("no rate was sustained; is the machine busy?")
		}
		ok, err := sustains(rate)
		if err != nil {
			return 0, err
		}
		if ok {
			good = rate
		} else {
			bad = rate
		}
		switch {
		case good == 0:
			rate /= stride
		case math.IsInf(bad, 1):
			rate *= stride
		default:
			rate = math.Sqrt(good * bad)
		}
		stride *= stride
	}
	return good, nil
}

func costByForce(j Job, medianMs, p75Ms float64) (Figures, error) {
	return costAtFixedRate(j, &experiment{traffic: newTraffic(medianMs, p75Ms, keySpace)})
}

func costByNotify(j Job, medianMs, p75Ms float64) (Figures, error) {
	return costAtFixedRate(j, &experiment{traffic: newTraffic(medianMs, p75Ms, brokerKeySpace), byNotify: true})
}

// costAtFixedRate is the process's CPU time for each request, the generator's
// included. A trial that falls behind did other work than was asked, so it gives
// no figure.
func costAtFixedRate(j Job, e *experiment) (Figures, error) {
	switch j.Contender {
	case "pawl":
		var closeBoth func()
		e.purgatory, closeBoth = newPurgatory()
		defer closeBoth()
	case "go-generator":
	default:
		return nil, j.unknownContender()
	}
	rate := fixedRate * j.Scale
	n := max(j.Size, int(rate*minTrialTime.Seconds()))
	result, err := e.trial(n/8, rate) // to warm up
	if err != nil {
		return nil, err
	}
	runtime.GC()
	for range fixedRateAttempts {
		ns := cost(func() { result, err = e.trial(n, rate) })
		if err != nil {
			return nil, err
		}
		if e.onTime(n, result) {
			return Figures{"request_ns": ns / float64(n)}, nil
		}
	}
	return nil, fmt.Errorf(
		"fell behind %.0f requests a second in %d trials; is the machine busy? In the last, %d expired and %d should have",
		rate, fixedRateAttempts, result.expired, e.delayedAtLeast(timeoutMs, n))
}
