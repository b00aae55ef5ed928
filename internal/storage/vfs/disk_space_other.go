//go:build unix && !linux

package vfs

import "golang.org/x/sys/unix"

// spaceOf counts in Bsize, which on macOS is the unit of the counts. The best size
// for a transfer is Iosize there.
func spaceOf(stat *unix.Statfs_t) (total, usable int64) {
	blockBytes := uint64(stat.Bsize)
	return int64(stat.Blocks * blockBytes), int64(stat.Bavail * blockBytes)
}
