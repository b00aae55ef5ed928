package commitlog

import (
	"flag"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

var (
	wantedCuts = flag.Int("cuts", 10_000, "how many power cuts to make; the other random tests grow with it")
	firstSeed  = flag.Uint64("seed", 0, "the first seed of the random workloads")
)

func TestLogsAgreeWithTheModel(t *testing.T) {
	for seed := range uint64(*wantedCuts / 1500) {
		for _, w := range []*workload{{}, {following: true}} {
			if err := w.run(*firstSeed+seed, 1000); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// cutPower runs workloads of one kind until they have made enough cuts, and have come
// to each of the given operations.
func cutPower(t *testing.T, kind workload, enough int, wanted ...string) {
	const maxSeeds = 1000
	cuts, coverage := 0, map[string]int{}
	for seed := *firstSeed; cuts < enough || len(wanted) > 0; seed++ {
		w := kind
		w.cutting, w.churning = true, w.churning || !w.following && seed%7 == 6
		if cuts >= enough {
			w.cutOnly = wanted
		}
		if err := w.run(seed, 250); err != nil {
			t.Fatal(err)
		}
		for what, n := range w.coverage {
			coverage[what] += n
		}
		wanted = slices.DeleteFunc(wanted, func(what string) bool { return coverage[what] > 0 })
		cuts += w.cuts
		if seed > *firstSeed+maxSeeds && len(wanted) > 0 {
			t.Fatalf("no workload came to %q", wanted)
		}
	}
	t.Logf("%d cuts: %v", cuts, coverage)
}

func TestAPowerCutAtAnyMomentLosesNothingAcknowledged(t *testing.T) {
	cutPower(t, workload{}, *wantedCuts,
		"create log", "write idx", "sync aborted", "rename compacting", "create start", "remove log", "sync @checkpoint", "rename tmp",
		"rename log directory", "recovery: truncate log", "recovery: remove log", "recovery: sync @checkpoint")
}

func TestAPowerCutNeverBringsBackWhatAFollowerDropped(t *testing.T) {
	cutPower(t, workload{following: true}, *wantedCuts,
		"truncation: sync @checkpoint", "truncation: remove log", "truncation: truncate log", "truncation: sync idx",
		"truncation: truncate aborted", "truncation: rename compacting", "reset: remove log", "reset: create start", "compared")
}

func TestAPowerCutLosesAndRevivesNothingWhenLogsShareFsyncs(t *testing.T) {
	cutPower(t, workload{sharing: true}, *wantedCuts/5, "sync @redo", "remove @redo", "sync @redo-2", "remove @redo-2", "remove log")
	cutPower(t, workload{sharing: true, churning: true}, *wantedCuts/10, "sync @redo", "rename log directory")
	cutPower(t, workload{sharing: true, following: true}, *wantedCuts/5, "truncation: remove @redo", "truncation: remove @redo-2")
}

func TestThePowerCutTestNoticesEachMissingFsync(t *testing.T) {
	for _, missing := range []string{
		"sync log", "sync aborted", "sync compacting", "sync @checkpoint",
		"sync tmp", "syncdir log directory", "syncdir logs", "syncdir @removed",
		"recovery: sync log", "recovery: syncdir log directory", "recovery: syncdir data",
		"truncation: sync log", "truncation: sync @checkpoint", "truncation: syncdir log directory",
		"reset: sync @checkpoint", "reset: syncdir log directory", "sync @redo", "sync @redo-2",
	} {
		t.Run(missing, func(t *testing.T) {
			for seed := range uint64(60) {
				w := workload{cutting: true, churning: missing == "syncdir @removed", sharing: strings.Contains(missing, "@redo")}
				w.following = strings.HasPrefix(missing, "truncation") || strings.HasPrefix(missing, "reset")
				w.skipSync = func(op vfs.Op) bool { return w.describe(op) == missing }
				if err := w.run(seed, 250); err != nil {
					t.Log(err)
					return
				}
			}
			t.Error("every workload passed")
		})
	}
}

func TestIOErrorsAtAnyMomentLoseNothingAcknowledged(t *testing.T) {
	for seed := range uint64(*wantedCuts / 100) {
		for _, w := range []*workload{
			{faultRate: 0.03}, {faultRate: 0.01, following: true}, {faultRate: 0.02, following: seed%2 == 0, sharing: true},
		} {
			if err := w.run(*firstSeed+seed, 300); err != nil {
				t.Fatal(err)
			}
		}
	}
}
