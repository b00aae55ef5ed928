package server

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const pauseSignal, resumeSignal = syscall.SIGSTOP, syscall.SIGCONT

// start starts a child that is killed when this process ends. That matters most if the child is paused.
func start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd.Start()
}

// processCPU returns a process's user and system time. /proc/PID/stat has the same total, but rounded to 10
// ms.
func processCPU(pid int) (time.Duration, error) {
	const scheduled = 2 // the clock's id is made as clock_getcpuclockid(3) makes it
	var t unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|scheduled), &t)
	return time.Duration(t.Nano()), err
}

const hugePageBytes = 2 << 20

// touchedBytes is how much TouchFreePages has made ready.
var touchedBytes int64

// TouchFreePages makes sure that so much free memory is ready for use. A virtual machine gives free huge
// pages back to its host. The first write to such a page is five times slower, and that cost would fall on
// a contender by chance. So this uses huge pages once, and keeps a small page of each until the process ends.
func TouchFreePages(bytes int64) error {
	if bytes <= touchedBytes {
		return nil
	}
	pages, err := unix.Mmap(-1, 0, int(bytes-touchedBytes), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return fmt.Errorf("mapping %d bytes: %w", bytes, err)
	}
	// A kernel that refuses any of this advice only leaves the results noisier.
	_ = unix.Madvise(pages, unix.MADV_HUGEPAGE)
	for at := 0; at < len(pages); at += os.Getpagesize() {
		pages[at] = 1
	}
	_ = unix.Madvise(pages, unix.MADV_NOHUGEPAGE)
	for huge := range slices.Chunk(pages, hugePageBytes) {
		kept := min(os.Getpagesize(), len(huge))
		_ = unix.Madvise(huge[:kept], unix.MADV_COLD) // which splits the huge page, so that its rest can be freed
		_ = unix.Madvise(huge[kept:], unix.MADV_DONTNEED)
	}
	touchedBytes = bytes
	return nil
}

// uncache fsyncs the file first, since the kernel drops only clean pages.
func uncache(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close())
}

// AllowFiles raises the limit on open files, for this process and its later children,
// to at least n.
func AllowFiles(n int) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	most := max(limit.Max, uint64(n))
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: most, Max: most}); err != nil {
		return fmt.Errorf("this row needs %d open files, and the hard limit (ulimit -Hn) is %d: %w", n, limit.Max, err)
	}
	return nil
}
