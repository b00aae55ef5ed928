//go:build !race

package wheel

func noteRelease(*uint32) {}
