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

// enough is how many schedules are sure to exercise everything.
const enough = 30

// telling seeds reach states that few others do, so they join the fixed ones. A change to
// the list of faults gives them other schedules.
var telling = []uint64{
	10691, // a leader reopens a pair of logs under its followers' fetch sessions
	11496, // a node stamps a delay with a time that it took from another
	13159, // a leader's only copy of a batch is damaged, and its followers are unverified
	13467, // the same, while the followers are healed of damage of their own
	13864, // logs are levelled while one replica has a damaged tail set aside
}

// A tally is what the schedules have exercised.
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
	if *firstSeed == 1 && *schedules >= enough {
		seeds = append(seeds, telling...)
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newWorld(seed, &sum)
			dog := &watchdog{story: w.account}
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
	if sum.schedules < enough {
		return
	}
	for what, count := range map[string]int{
		"election": sum.elections, "truncation": sum.truncations, "acknowledged record": sum.Acknowledged, "read": sum.Read,
		"committed transaction": sum.Committed, "aborted transaction": sum.Aborted, "offset commit": sum.Commits, "offset lookup": sum.Lookups,
		"delivery": sum.Delivered, "cancel": sum.Canceled,
	} {
		if count == 0 {
			t.Errorf("there was no %s", what)
		}
	}
}
