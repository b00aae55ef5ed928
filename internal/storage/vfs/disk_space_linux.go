package vfs

import "golang.org/x/sys/unix"

// spaceOf counts in fragments. On Linux Bsize is only the best size for a transfer,
// and the kernel sets Frsize to it for a file system that reports no fragment size.
func spaceOf(stat *unix.Statfs_t) (total, usable int64) {
	fragmentBytes := uint64(stat.Frsize)
	return int64(stat.Blocks * fragmentBytes), int64(stat.Bavail * fragmentBytes)
}
