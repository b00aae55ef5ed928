package workload

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"
)

const (
	burstTimers = 500_000
	burstBytes  = 256 // of heap to fault in for each timer
	lightTimers = 10_000
	burstLead   = 250 * time.Millisecond // to start the timers in
	patience    = time.Minute            // after which something that is due has been lost
)

// A countdown lets one goroutine sleep until n things have happened.
type countdown struct {
	left atomic.Int64
	done chan struct{}
}

func newCountdown(n int) *countdown {
	c := &countdown{done: make(chan struct{})}
	c.left.Store(int64(n))
	return c
}

func (c *countdown) tick() {
	if c.left.Add(-1) == 0 {
		close(c.done)
	}
}

func (c *countdown) wait() error {
	select {
	case <-c.done:
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%d callbacks had not run after %v", c.left.Load(), patience)
	}
}

// burst calls arm for each of n timers, with delays of whole milliseconds that
// make them all fall due within one second.
func (f *fixture) burst(goroutines, n int, arm func(k int, d time.Duration)) {
	opens, spreadMs := time.Now().Add(f.span(burstLead)), int(f.span(time.Second).Milliseconds())
	inParallel(goroutines, n, func(_, from, to int) {
		r, lead := freshRandom(), time.Duration(0)
		for k := from; k < to; k++ {
			if (k-from)%batch == 0 {
				lead = time.Until(opens).Truncate(time.Millisecond)
			}
			arm(k, max(lead+time.Duration(r.below(spreadMs))*time.Millisecond, time.Millisecond))
		}
	})
}

// expire measures a timer's whole life, since one contender may do work at the start that another does at
// expiry.
func expire(f *fixture) (Figures, error) {
	f.fill()
	n := f.count(burstTimers)
	var fired *countdown
	tick := func() { fired.tick() } // one callback throughout, since a reused timer keeps its first
	f.setUp(func() {
		for k := range n { // faults in the timers' memory
			f.start(f.Size+k, time.Minute, tick)
			f.stop(f.Size + k)
		}
	})
	pretouch(float64(n) * burstBytes)
	figures := Figures{}
	for _, phase := range []struct {
		metric     string
		goroutines int
	}{{"one_ns", 1}, {"all_ns", cores}} {
		fired = newCountdown(n)
		var err error
		figures[phase.metric] = cost(func() {
			f.burst(phase.goroutines, n, func(k int, d time.Duration) { f.start(f.Size+k, d, tick) })
			err = fired.wait()
		}) / float64(n)
		if err != nil {
			return nil, err
		}
	}
	return figures, nil
}

func lateness(f *fixture) (Figures, error) {
	f.fill()
	figures := Figures{}
	for _, load := range []struct {
		name   string
		timers int
	}{{"light", lightTimers}, {"heavy", burstTimers}} {
		late, err := f.latenesses(f.count(load.timers))
		if err != nil {
			return nil, err
		}
		figures[load.name+"_p50_ms"] = milliseconds(late[len(late)/2])
		figures[load.name+"_p99_ms"] = milliseconds(late[len(late)*99/100])
	}
	return figures, nil
}

// latenesses runs a burst, and returns how late each callback began, sorted.
func (f *fixture) latenesses(n int) ([]time.Duration, error) {
	due, ran := make([]time.Duration, n), make([]time.Duration, n)
	epoch, fired := time.Now(), newCountdown(n)
	callbacks := make([]func(), n)
	for k := range callbacks {
		callbacks[k] = func() {
			ran[k] = time.Since(epoch)
			fired.tick()
		}
	}
	pretouch(float64(n) * burstBytes)
	f.burst(1, n, func(k int, d time.Duration) {
		due[k] = time.Since(epoch) + d
		f.start(f.Size+k, d, callbacks[k])
	})
	if err := fired.wait(); err != nil {
		return nil, err
	}
	for k := range ran {
		ran[k] -= due[k]
	}
	slices.Sort(ran)
	return ran, nil
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
