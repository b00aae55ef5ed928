package simulation

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

var (
	schedules = flag.Int("schedules", 50, "how many schedules to run")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first schedule, or 0 to draw one; the others follow it")
	showLogs  = flag.Bool("logs", true, "print the nodes' and clients' logs of a schedule that fails")
)

// fullCoverage is how many schedules are sure to exercise everything.
const fullCoverage = 30

// rareSeeds reach states that few other seeds do, so they are added to the default run. A change to the list
// of faults changes their schedules.
var rareSeeds = []uint64{
	10691, // a leader reopens a schedule topic's log and its target's while followers have fetch sessions
	11496, // a node computes a delivery time from a clock reading that it took from another node
	13159, // a leader's only copy of a batch is damaged, and its followers are unverified
	13467, // the same, while the followers are repairing damage of their own
	13864, // a schedule topic and its target are aligned while a replica has a damaged tail set aside
}

// A tally counts what the schedules have exercised.
type tally struct {
	history.Totals
	schedules, elections, truncations int
	faults                            map[string]int
}

func TestTheClusterKeepsItsPromisesUnderFaults(t *testing.T) {
	if *firstSeed == 0 {
		*firstSeed = 1_000_000 + rand.Uint64N(1<<40)
		fmt.Printf("fresh seeds: %d to %d\n", *firstSeed, *firstSeed+uint64(*schedules)-1)
	}
	sum := tally{faults: map[string]int{}}
	var seeds []uint64
	for i := range uint64(*schedules) {
		seeds = append(seeds, *firstSeed+i)
	}
	if *firstSeed == 1 && *schedules >= fullCoverage {
		seeds = append(seeds, rareSeeds...)
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newWorld(seed, &sum)
			dog := &watchdog{report: w.failureReport}
			go dog.watch(t.Context())
			synctest.Test(t, func(t *testing.T) {
				go dog.tick(t.Context())
				w.simulate(t)
			})
		})
	}
	var faults []string
	total := 0
	for _, name := range slices.Sorted(maps.Keys(sum.faults)) {
		faults, total = append(faults, fmt.Sprint(name, " ", sum.faults[name])), total+sum.faults[name]
	}
	t.Logf("%d schedules, %d elections, %d truncations, %+v", sum.schedules, sum.elections, sum.truncations, sum.Totals)
	t.Logf("%d faults: %s", total, strings.Join(faults, ", "))
	if sum.schedules < fullCoverage {
		return
	}
	for what, count := range map[string]int{
		"election": sum.elections, "truncation": sum.truncations, "acknowledged record": sum.Acknowledged, "read": sum.Read,
		"committed transaction": sum.Committed, "aborted transaction": sum.Aborted,
		"offset commit": sum.Commits, "offset lookup": sum.Lookups,
		"delivery": sum.Delivered, "cancel": sum.Canceled,
	} {
		if count == 0 {
			t.Errorf("there was no %s", what)
		}
	}
}
