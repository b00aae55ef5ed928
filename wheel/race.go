//go:build race

package wheel

import (
	"runtime"
	"unsafe"
)

// noteRelease tells the race detector of a storeRelease, since it cannot see into
// assembly. sync.Mutex reports its own unlocks in the same way.
func noteRelease(addr *uint32) { runtime.RaceRelease(unsafe.Pointer(addr)) }
