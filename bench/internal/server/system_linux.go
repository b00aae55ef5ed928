package server

import (
	"fmt"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const pauseSignal, resumeSignal = syscall.SIGSTOP, syscall.SIGCONT

// start ties the child's life to this process's, which matters most if it is paused.
func start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd.Start()
}

// processCPU is the total of /proc/PID/stat, which rounds it to 10 ms, in nanoseconds.
func processCPU(pid int) (time.Duration, error) {
	const scheduled = 2 // the clock's id is made as clock_getcpuclockid(3) makes it
	var t unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|scheduled), &t)
	return time.Duration(t.Nano()), err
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
