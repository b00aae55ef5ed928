package main

import "testing"

func TestTheHeapGrowsByItsHeadroomWithinBounds(t *testing.T) {
	for liveMiB, want := range map[uint64]int{0: 300, 3: 300, 6: 200, 12: 100, 19: 60, 1000: 40} {
		if got := gcPercent(liveMiB << 20); got != want {
			t.Errorf("with %d MiB live, the percentage is %d, want %d", liveMiB, got, want)
		}
	}
}
