//go:build race

package simulation

// The race detector makes a schedule several times slower.
func init() { *schedules = 10 }
