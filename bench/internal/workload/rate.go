package workload

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

const (
	trialTime    = 1500 * time.Millisecond // a million requests alone can be over in two or three timeouts
	minTrialTime = 400 * time.Millisecond  // at any scale: in less, a backlog could pass for requests that are waiting
	toleranceMs  = 15                      // of arrivals, beyond those that ought to be waiting
	firstGuess   = 0.8                     // of the rate flat out, which ignores the backlog
	rateStep     = 1.12
	lowestRate   = 1000
	handoffs     = 256     // batches on their way to the completer
	roomyBytes   = 2 << 30 // the Java contenders' heap
)

type request struct {
	ticket    purgatory.Ticket
	completed *countdown
	_         [payloadBytes]byte
}

func (*request) Ready() bool                  { return false }
func (r *request) Complete(purgatory.Outcome) { r.completed.tick() }

// A completion is a request and the millisecond of the trial to complete it in.
type completion struct {
	request *request
	dueMs   int
}

// An experiment drives a purgatory with traffic. With no purgatory it measures
// itself: the completer then also stands in for the timeouts.
type experiment struct {
	Job
	traffic
	purgatory *purgatory.Purgatory[int]
}

func sustainedRate(j Job, medianMs, p75Ms float64) (Figures, error) {
	e := experiment{Job: j, traffic: newTraffic(medianMs, p75Ms)}
	switch j.Contender {
	case "go-generator":
		rate, _, err := e.trial(4*j.Size, math.Inf(1))
		return Figures{"per_second": rate}, err
	case "pawl-roomy":
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(roomyBytes))
		pretouch(roomyBytes * j.Scale * 0.9)
		defer debug.SetGCPercent(debug.SetGCPercent(-1))
	case "pawl":
	default:
		return nil, j.unknownContender()
	}
	w := wheel.New()
	defer w.Close()
	e.purgatory = purgatory.New[int](w)
	defer e.purgatory.Close()

	flatOut, _, err := e.trial(j.Size, math.Inf(1))
	if err != nil {
		return nil, err
	}
	rate, err := highestRate(flatOut*firstGuess, func(rate float64) (bool, error) {
		_, keptUp, err := e.trial(max(j.Size, int(rate*max(j.span(trialTime), minTrialTime).Seconds())), rate)
		fmt.Fprintf(os.Stderr, "%.0f a second: kept up %v\n", rate, keptUp) // seen when a job is run directly
		return keptUp, err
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

// trial offers n requests at a rate a second, and waits for all to complete.
//
// Little's law says how many should be waiting. The contender kept up if, at
// some moment in the last quarter, hardly more than that had fallen due and not
// completed. So a pause that it recovers from is forgiven, and a backlog is not,
// whether in the generator, the completer or the timeouts.
func (e *experiment) trial(n int, rate float64) (achieved float64, keptUp bool, err error) {
	runtime.GC() // so that no trial inherits the garbage of the one before
	completed, handoff := newCountdown(n), make(chan []completion, handoffs)
	begin := time.Now()
	var completer sync.WaitGroup
	completer.Go(func() { e.complete(begin, handoff) })

	perMs, nextMs := rate/1000, 0.0
	for sent := 0; sent < n; {
		nowMs := milliseconds(time.Since(begin))
		if nextMs > nowMs {
			time.Sleep(time.Millisecond)
			continue
		}
		if sent >= n/4*3 {
			open := nowMs*perMs - float64(int64(n)-completed.left.Load())
			keptUp = keptUp || open <= (e.meanStayMs+toleranceMs)*perMs
		}
		out := make([]completion, 0, batch)
		for end := min(sent+batch, n); sent < end && nextMs <= nowMs; sent++ {
			a := &e.arrivals[sent%trafficLength]
			nextMs += a.gap / perMs
			r := &request{completed: completed}
			if e.purgatory != nil {
				r.ticket = e.purgatory.Watch(r, timeoutMs*time.Millisecond, a.keys[:]...)
			}
			if a.delayMs < timeoutMs || e.purgatory == nil {
				out = append(out, completion{r, int(nowMs) + a.delayMs})
			}
		}
		handoff <- out
	}
	achieved = float64(n) / time.Since(begin).Seconds()
	close(handoff)
	completer.Wait()
	return achieved, keptUp, completed.wait()
}

// complete files requests under their millisecond and completes them then. A
// priority queue here would cost more than the purgatory under test.
func (e *experiment) complete(begin time.Time, handoff <-chan []completion) {
	var calendar [1024][]*request
	doneMs, filed := 0, 0
	for open := true; open || filed > 0; {
		select {
		case in, ok := <-handoff:
			if open = ok; !open {
				handoff = nil
			}
			for _, c := range in {
				day := &calendar[max(c.dueMs, doneMs)%len(calendar)]
				*day = append(*day, c.request)
			}
			filed += len(in)
		default:
			time.Sleep(time.Millisecond)
		}
		for nowMs := int(time.Since(begin).Milliseconds()); doneMs < nowMs; doneMs++ {
			day := &calendar[doneMs%len(calendar)]
			for _, r := range *day {
				if e.purgatory != nil {
					r.ticket.Force()
				} else {
					r.completed.tick()
				}
			}
			filed -= len(*day)
			clear(*day)
			*day = (*day)[:0]
		}
	}
}
