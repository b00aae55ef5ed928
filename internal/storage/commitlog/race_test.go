//go:build race

package commitlog

// The random workloads run on one goroutine, so the race detector only slows them.
func init() { *wantedCuts = 3000 }
