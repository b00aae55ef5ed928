package workload

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"time"
)

const (
	probeTimers = 1024
	probeGap    = 20 * time.Microsecond
	stallLead   = 800 * time.Millisecond
	stallTail   = 300 * time.Millisecond
)

// A stopwatch keeps the longest time between two laps.
type stopwatch struct {
	last  time.Time
	worst time.Duration
}

func (s *stopwatch) lap() {
	now := time.Now()
	s.worst = max(s.worst, now.Sub(s.last))
	s.last = now
}

// fillDueTogether starts the population with one deadline, which it returns. A
// rehearsal on a twentieth of the timers puts that far enough off for the
// contender to start them, reset them if asked, and then be probed.
func (f *fixture) fillDueTogether(resets bool) time.Time {
	const fraction, leeway = 20, 2
	n, begin := f.Size/fraction, time.Now()
	f.setUp(func() {
		for i := range n {
			f.start(i, time.Minute, f.stray)
		}
	})
	for i := 0; resets && i < n; i++ {
		f.reset(i, 10*time.Minute)
	}
	lead := time.Since(begin)*fraction*leeway + stallLead
	for i := range n {
		f.stop(i)
	}

	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	due := time.Now().Add(lead)
	f.setUp(func() {
		inParallel(cores, f.Size, func(_, from, to int) {
			for i := from; i < to; i++ {
				f.start(i, max(time.Until(due), time.Millisecond), f.stray)
			}
		})
	})
	runtime.GC()
	return due
}

// probe stands for the rest of a server. It resets timers from all over the population, and starts and stops
// one of its own. The pauses between its calls are timed too, since a goroutine that cannot get a core is as
// stalled as one that waits for a lock.
func (f *fixture) probe(watch *stopwatch, until time.Time) {
	for k := 0; watch.last.Before(until); k++ {
		f.reset(k%probeTimers*f.Size/probeTimers, 10*time.Minute)
		f.start(f.spare(0), time.Minute, f.stray)
		f.stop(f.spare(0))
		watch.lap()
		for next := watch.last.Add(probeGap); watch.last.Before(next); {
			watch.lap()
		}
	}
}

var errTooSlow = errors.New("the timers fell due before they were set up; is the machine busy?")

// stallAfterResets probes past the old deadline, which is when contenders that
// reset lazily catch up.
func stallAfterResets(f *fixture) (Figures, error) {
	due := f.fillDueTogether(true)
	watch := stopwatch{last: time.Now()}
	for i := range f.Size {
		f.reset(i, 10*time.Minute)
		watch.lap()
	}
	if watch.last.After(due) {
		return nil, errTooSlow
	}
	f.probe(&watch, due.Add(f.span(stallTail)))
	return Figures{"stall_ms": milliseconds(watch.worst)}, nil
}

// stallInBigSlot probes up to the deadline, by when a hierarchical wheel has
// moved the whole population down to its lowest level.
func stallInBigSlot(f *fixture) (Figures, error) {
	due := f.fillDueTogether(false)
	watch := stopwatch{last: time.Now()}
	if watch.last.After(due) {
		return nil, errTooSlow
	}
	f.probe(&watch, due.Add(-2*time.Millisecond))
	f.mayFire = true
	return Figures{"stall_ms": milliseconds(watch.worst)}, nil
}

// IdleLine is what a job prints when it goes idle. It stays idle until its standard input closes. Another
// process counts its wake-ups, because counting them would itself be a wake-up.
const IdleLine = "idle"

func idle(f *fixture) (Figures, error) {
	f.start(0, 12*time.Hour, f.stray)
	f.start(1, 24*time.Hour, f.stray)
	fmt.Println(IdleLine)
	_, err := io.Copy(io.Discard, os.Stdin)
	return Figures{}, err
}
