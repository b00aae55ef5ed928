// Package workload holds the Go contenders and the work that they are timed
// on. Each job is meant to have a process to itself. The Java program in
// ../../java mirrors it, so a change to a workload that both have belongs in both.
//
// It imports no other package of the benchmark.
package workload

import (
	"fmt"
	"time"
)

// A Job is one run of one contender on one workload.
type Job struct {
	Workload  string
	Contender string
	Size      int     // timers pending, requests, watchers or nodes
	Scale     float64 // shrinks every count and duration for a trial run; 1 is the real thing
}

// Figures are a job's measurements, by metric. A metric's name ends in its unit.
type Figures map[string]float64

var workloads = map[string]func(Job) (Figures, error){
	"start-stop":     onTimers(startStop),
	"oldest":         onTimers(replaceOldest),
	"reset":          onTimers(resetLater),
	"reset-cached":   onTimers(resetCached),
	"map-set":        onTimers(setKeys),
	"map-expire":     onTimers(expire),
	"waited-context": onTimers(timeoutWaitedContext),
	"context":        onTimers(timeoutContext),
	"child-context":  onTimers(timeoutChildContext),
	"expire":         onTimers(expire),
	"lateness":       onTimers(lateness),
	"stall-resets":   onTimers(stallAfterResets),
	"stall-slot":     onTimers(stallInBigSlot),
	"idle":           onTimers(idle),
	"rate-20ms":      func(j Job) (Figures, error) { return sustainedRate(j, 20, 60) },
	"rate-200ms":     func(j Job) (Figures, error) { return sustainedRate(j, 200, 400) },
	"waiting":        waiting,
	"calls":          purgatoryCalls,
	"complete":       completeAmongWatchers,
	"test-start":     testStart,

	"rate-force-20ms":   func(j Job) (Figures, error) { return costByForce(j, 20, 60) },
	"rate-force-200ms":  func(j Job) (Figures, error) { return costByForce(j, 200, 400) },
	"rate-notify-20ms":  func(j Job) (Figures, error) { return costByNotify(j, 20, 60) },
	"rate-notify-200ms": func(j Job) (Figures, error) { return costByNotify(j, 200, 400) },
}

// Run does the job in this process.
func Run(j Job) (Figures, error) {
	run, ok := workloads[j.Workload]
	if !ok {
		return nil, fmt.Errorf("no workload is called %q", j.Workload)
	}
	j.Size = j.count(j.Size)
	return run(j)
}

// count scales n, but leaves enough to share among the cores.
func (j Job) count(n int) int {
	return max(int(float64(n)*j.Scale), min(n, 1024))
}

func (j Job) span(d time.Duration) time.Duration {
	return time.Duration(float64(d) * j.Scale)
}

func (j Job) unknownContender() error {
	return fmt.Errorf("workload %s has no contender called %q", j.Workload, j.Contender)
}

// random is xorshift64: the same stream in Go and Java, at about a nanosecond
// a draw.
type random uint64

func newRandom(stream int) random {
	return random(uint64(stream+1) * 0x9E3779B97F4A7C15)
}

func (r *random) next() uint64 {
	x := uint64(*r)
	x ^= x << 13
	x ^= x >> 7
	x ^= x << 17
	*r = random(x)
	return x
}

func (r *random) below(n int) int {
	return int((r.next() >> 32) * uint64(n) >> 32)
}

// fraction is uniform in (0, 1].
func (r *random) fraction() float64 {
	return float64(r.next()>>11+1) / (1 << 53)
}

// longDelay is uniform from 1 to 10 minutes.
func (r *random) longDelay() time.Duration {
	return time.Minute + time.Duration(r.below(540_000))*time.Millisecond
}
