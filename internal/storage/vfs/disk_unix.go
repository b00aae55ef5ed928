//go:build unix

package vfs

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func (disk) SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	err = f.Sync()
	// EROFS is a failure: it is how a volume that errors have made read-only says so.
	if errors.Is(err, unix.EINVAL) {
		err = nil // this file system has no directory entries to sync
	}
	return errors.Join(err, f.Close())
}

func (disk) Space(dir string) (total, usable int64, err error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return 0, 0, pathError("statfs", dir, err)
	}
	total, usable = spaceOf(&stat)
	return total, usable, nil
}

func lock(f *os.File) error {
	err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}
