package vfs

import (
	"errors"
	"os"

	"golang.org/x/sys/windows"
)

// SyncDir only checks that dir exists: Windows has no call for it, and NTFS
// journals directory entries in order.
func (disk) SyncDir(dir string) error {
	_, err := os.Stat(dir)
	return err
}

func (disk) Space(dir string) (total, usable int64, err error) {
	var free, size uint64
	name, err := windows.UTF16PtrFromString(dir)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &free, &size, nil)
	}
	return int64(size), int64(free), pathError("statfs", dir, err)
}

func lock(f *os.File) error {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, new(windows.Overlapped))
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return ErrLocked
	}
	return err
}
