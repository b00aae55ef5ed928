package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// Go lets the heap double between collections. A broker's is either tiny, and would
// be collected many times a second, or is mostly connections and partitions that
// stay. So it may grow by headroomBytes, within these percentages. With 10,000 parked
// fetches, that saves a seventh of the resident memory.
const (
	headroomBytes              = 12 << 20
	minGCPercent, maxGCPercent = 40, 300
)

// paceCollector applies that rule from now on, unless GOGC is set.
var paceCollector = sync.OnceFunc(func() {
	if os.Getenv("GOGC") == "" {
		repace(0)
	}
})

// repace runs again after each collection.
func repace(current int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := gcPercent(live[0].Value.Uint64())
	if percent != current {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new(*byte), repace, percent)
}

// gcPercent moves in steps, since each change stops the world for a moment.
func gcPercent(liveBytes uint64) int {
	const step = 20
	return int(min(max(100*headroomBytes/max(liveBytes, 1)/step*step, minGCPercent), maxGCPercent))
}
