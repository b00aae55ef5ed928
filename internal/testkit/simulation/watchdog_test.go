package simulation

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const (
	// longestSchedule is in the bubble's time, and is longer than all of a schedule's timeouts together.
	longestSchedule = 5 * time.Minute
	// longestSpin is how many checks, two real seconds apart, may find that the bubble's clock has not moved.
	longestSpin = 10
)

// A watchdog panics, with the schedule's report and the goroutines' stacks, rather than let a schedule hang.
type watchdog struct {
	report func() string
	ticks  atomic.Int64
}

// tick runs in the bubble, and counts the seconds that pass there.
func (d *watchdog) tick(ctx context.Context) {
	for start := time.Now(); worker.Sleep(ctx, time.Second); d.ticks.Add(1) {
		if time.Since(start) > longestSchedule {
			d.abort("the schedule does not end")
		}
	}
}

// watch runs outside the bubble, and checks that the bubble's clock moves. The clock stops while a goroutine
// spins, or waits for a mutex whose holder waits for time to pass.
func (d *watchdog) watch(ctx context.Context) {
	for last, looks := int64(-1), 0; worker.Sleep(ctx, 2*time.Second); looks++ {
		if ticks := d.ticks.Load(); ticks != last {
			last, looks = ticks, 0
		} else if looks >= longestSpin {
			d.abort("the bubble's clock has stopped")
		}
	}
}

func (d *watchdog) abort(what string) {
	var awake, asleep strings.Builder
	dump := make([]byte, 16<<20)
	for stack := range strings.SplitSeq(string(dump[:runtime.Stack(dump, true)]), "\n\n") {
		if state, _, _ := strings.Cut(stack, "\n"); strings.Contains(state, "(durable)") {
			asleep.WriteString(stack + "\n\n")
		} else if strings.Contains(state, "synctest bubble") {
			awake.WriteString(stack + "\n\n")
		}
	}
	panic(fmt.Sprintf("%s.\n\n%s\nWhat holds up the clock:\n\n%sWhat waits:\n\n%s", what, d.report(), &awake, &asleep))
}
