//go:build !linux

package wheel

// nap has no way to give up the thread on this system.
func nap() {}
