package workload

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"
)

const (
	allocatedBytes = "/gc/heap/allocs:bytes"
	liveBytes      = "/gc/heap/live:bytes"
	goalBytes      = "/gc/heap/goal:bytes"
	collections    = "/gc/cycles/total:gc-cycles"
	stackBytes     = "/memory/classes/heap/stacks:bytes"

	batch      = 256 // operations between looks at the clock
	warmUp     = 100 * time.Millisecond
	minWindow  = 200 * time.Millisecond
	maxWindow  = 800 * time.Millisecond
	settleTime = 15 * time.Millisecond // longer than any Go contender puts work off
)

func gauge(name string) float64 {
	s := []metrics.Sample{{Name: name}}
	metrics.Read(s)
	return float64(s[0].Value.Uint64())
}

// heldBytes is the memory that survived the last collection, stacks included.
func heldBytes() float64 {
	return gauge(liveBytes) + gauge(stackBytes)
}

// headroomBytes is how much can be allocated from one collection to the next.
func headroomBytes() float64 {
	return max(gauge(goalBytes)-gauge(liveBytes), 1)
}

// cost is the process's CPU time for work, in nanoseconds, with the collector's
// fair share. The heap must have just been collected, and is left so.
//
// With a large heap, collections are seconds apart, so whether one falls inside
// work is luck. Those that do count in full. Allocation that they do not
// account for is charged as its fraction of one more collection.
func cost(work func()) float64 {
	allocated, cycles, headroom := gauge(allocatedBytes), gauge(collections), headroomBytes()
	begin := processCPU()
	work()
	debug.SetGCPercent(debug.SetGCPercent(-1)) // waits for a collection under way
	end := processCPU()

	// A heap that grew had more room in its later cycles. Taking the larger
	// figure errs in favour of the contender that allocates.
	owed := (gauge(allocatedBytes)-allocated)/max(headroom, headroomBytes()) - (gauge(collections) - cycles)
	runtime.GC()
	return float64(end-begin) + min(max(owed, 0), 1)*float64(processCPU()-end)
}

// pretouch faults in heap for the work to come, and collects. A server that has
// run for a while reuses its heap; a fresh process would pay the kernel for
// each new page.
func pretouch(bytes float64) {
	percent := debug.SetGCPercent(-1)
	pages := make([]byte, int(bytes))
	for i := 0; i < len(pages); i += os.Getpagesize() {
		pages[i] = 1
	}
	runtime.KeepAlive(pages)
	debug.SetGCPercent(percent)
	runtime.GC()
}

var cores = runtime.GOMAXPROCS(0)

// inParallel splits [0, n) among goroutines, and waits for them.
func inParallel(goroutines, n int, work func(g, from, to int)) {
	var wg sync.WaitGroup
	for g := range goroutines {
		wg.Go(func() { work(g, n*g/goroutines, n*(g+1)/goroutines) })
	}
	wg.Wait()
}

// A loop prepares goroutine g, which owns the timers [from, to), and returns a function that does one batch
// of operations.
type loop func(g, from, to int) func()

// repeat runs the loop until enough returns true, and returns how many operations it did.
func (l loop) repeat(goroutines, size int, enough func(elapsed time.Duration, ops int) bool) int {
	var total atomic.Int64
	begin := time.Now()
	inParallel(goroutines, size, func(g, from, to int) {
		step, ops := l(g, from, to), 0
		for ops == 0 || !enough(time.Since(begin), ops*goroutines) {
			step()
			ops += batch
		}
		total.Add(int64(ops))
	})
	return int(total.Load())
}

// warm runs the loop briefly, and leaves the heap ready for costPerOp.
func (l loop) warm(j Job, goroutines int) {
	allocated, begin := gauge(allocatedBytes), time.Now()
	l.repeat(goroutines, j.Size, func(elapsed time.Duration, _ int) bool { return elapsed >= j.span(warmUp) })
	perSecond := (gauge(allocatedBytes) - allocated) / time.Since(begin).Seconds()
	pretouch(min(perSecond*j.span(maxWindow).Seconds(), headroomBytes()))
}

// costPerOp tries for twice as many operations as there are timers, so that
// housekeeping which comes once in so many operations falls inside the window.
func (l loop) costPerOp(j Job, goroutines int) float64 {
	var ops int
	ns := cost(func() {
		ops = l.repeat(goroutines, j.Size, func(elapsed time.Duration, ops int) bool {
			return elapsed >= j.span(maxWindow) || elapsed >= j.span(minWindow) && ops >= 2*j.Size
		})
		time.Sleep(settleTime)
	})
	return ns / float64(ops)
}

// costs measures the loop on one goroutine, then on one for each core.
func (l loop) costs(j Job) Figures {
	l.warm(j, cores)
	return Figures{"one_ns": l.costPerOp(j, 1), "all_ns": l.costPerOp(j, cores)}
}
