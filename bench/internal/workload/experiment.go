package workload

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

const (
	handoffs   = 256 // batches on their way to the completer
	calendarMs = 256 // more than the longest delay
)

type request struct {
	ticket    purgatory.Ticket
	completed *countdown

	// These fields are the payload.
	key   int32 // the one that the completer notifies
	ready atomic.Bool
	_     [payloadBytes - 8]byte
}

func (r *request) Ready() bool                { return r.ready.Load() }
func (r *request) Complete(purgatory.Outcome) { r.completed.tick() }

// A completion is a request and the millisecond of the trial to complete it in.
type completion struct {
	request *request
	dueMs   int
}

// An experiment drives a purgatory with traffic. With no purgatory it measures
// itself: the completer then also stands in for the timeouts.
type experiment struct {
	traffic
	purgatory *purgatory.Purgatory[int]
	byNotify  bool // otherwise requests are completed by Force
}

type trialResult struct {
	perSecond float64 // the rate achieved
	keptUp    bool
	expired   int // requests that the completer did not complete
}

// trial offers n requests at a rate a second, and waits for all to complete.
//
// Little's law says how many should be waiting. The contender kept up if, at
// some moment in the last quarter, hardly more than that had fallen due and not
// completed. So a pause that it recovers from is forgiven, and a backlog is not,
// whether in the generator, the completer or the timeouts.
func (e *experiment) trial(n int, rate float64) (result trialResult, err error) {
	completed := newCountdown(n)
	handoff, spare := make(chan []completion, handoffs), make(chan []completion, handoffs+2)
	begin := time.Now()
	var completer sync.WaitGroup
	completer.Go(func() { result.expired = n - e.completeWhenDue(begin, handoff, spare) })

	perMs, nextMs := rate/1000, 0.0
	for sent := 0; sent < n; {
		nowMs := milliseconds(time.Since(begin))
		if sent >= n/4*3 {
			open := nowMs*perMs - float64(int64(n)-completed.left.Load())
			result.keptUp = result.keptUp || open <= (e.meanStayMs+toleranceMs)*perMs
		}
		out := emptyBatch(spare)
		for end := min(sent+batch, n); sent < end && nextMs <= nowMs; sent++ {
			a := &e.arrivals[sent%trafficLength]
			nextMs += a.gap / perMs
			r := &request{completed: completed, key: int32(a.keys[0])}
			if e.purgatory != nil {
				r.ticket = e.purgatory.Watch(r, timeoutMs*time.Millisecond, a.keys[:]...)
			}
			if a.delayMs < timeoutMs || e.purgatory == nil {
				out = append(out, completion{r, int(nowMs) + a.delayMs})
			}
		}
		handoff <- out
		if nextMs > nowMs {
			// Looking at the clock again would only find a few more, and so spin on tiny batches.
			time.Sleep(time.Millisecond)
		}
	}
	result.perSecond = float64(n) / time.Since(begin).Seconds()
	close(handoff)
	completer.Wait()
	if err := completed.wait(); err != nil {
		return result, err
	}
	return result, e.checkCounts(n, n-int(completed.left.Load()), result.expired)
}

// checkCounts refuses counts that no slowness can explain.
func (e *experiment) checkCounts(n, completions, expired int) error {
	if completions != n {
		return fmt.Errorf("%d requests were completed %d times", n, completions)
	}
	if want := e.delayedAtLeast(timeoutMs, n); e.purgatory != nil && expired < want {
		return fmt.Errorf("%d requests were left to expire, but only %d did", want, expired)
	}
	return nil
}

// onTime reports whether a trial of n requests kept up, and no more expired than
// would have if the completer had always been late by the tolerance.
func (e *experiment) onTime(n int, result trialResult) bool {
	return result.keptUp && result.expired <= e.delayedAtLeast(timeoutMs-toleranceMs, n)
}

// emptyBatch reuses a batch if it can, so that the requests are the generator's only garbage.
func emptyBatch(spare <-chan []completion) []completion {
	select {
	case out := <-spare:
		return out
	default:
		return make([]completion, 0, batch)
	}
}

// completeWhenDue sorts requests into a bucket for each millisecond, and completes them at that time. It
// returns how many it completed before they expired. A priority queue here would cost more than the purgatory
// under test.
func (e *experiment) completeWhenDue(begin time.Time, handoff <-chan []completion, spare chan<- []completion) (completed int) {
	var calendar [calendarMs][]*request
	doneMs, filed := 0, 0
	for open := true; open || filed > 0; {
		var in []completion
		select {
		case in, open = <-handoff:
			if !open {
				handoff = nil
			}
		default:
			time.Sleep(time.Millisecond)
		}
		// Catch up before filing, so that no request is due more than one calendar ahead.
		for nowMs := int(time.Since(begin).Milliseconds()); doneMs < nowMs; doneMs++ {
			day := &calendar[doneMs%calendarMs]
			for _, r := range *day {
				completed += e.complete(r)
			}
			filed -= len(*day)
			clear(*day)
			*day = (*day)[:0]
		}
		if in == nil {
			continue
		}
		for _, c := range in {
			day := &calendar[max(c.dueMs, doneMs)%calendarMs]
			*day = append(*day, c.request)
		}
		filed += len(in)
		clear(in)
		spare <- in[:0]
	}
	return completed
}

// complete returns how many requests it completed, which is none if r has expired.
func (e *experiment) complete(r *request) int {
	switch {
	case e.purgatory == nil:
		r.completed.tick()
		return 1
	case e.byNotify:
		r.ready.Store(true)
		return e.purgatory.Notify(int(r.key))
	case r.ticket.Force():
		return 1
	}
	return 0
}
