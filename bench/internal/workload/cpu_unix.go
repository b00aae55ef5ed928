//go:build unix

package workload

import (
	"syscall"
	"time"
)

// processCPU is the user and system time of all the process's threads.
func processCPU() time.Duration {
	var u syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &u); err != nil {
		panic(err) // only bad arguments make it fail
	}
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}
