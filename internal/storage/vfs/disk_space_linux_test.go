package vfs

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestSpaceIsCountedInFragments(t *testing.T) {
	total, usable := spaceOf(&unix.Statfs_t{Bsize: 1 << 20, Frsize: 4096, Blocks: 1000, Bfree: 500, Bavail: 400})
	if total != 4_096_000 || usable != 1_638_400 {
		t.Errorf("got %d bytes with %d usable, want 4,096,000 with 1,638,400", total, usable)
	}
}
