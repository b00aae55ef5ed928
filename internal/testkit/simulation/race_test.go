//go:build race

package simulation

// The race detector makes a schedule several times dearer.
func init() { *schedules = 10 }
