package workload

import (
	"syscall"
	"time"
)

// processCPU is the user and system time of all the process's threads.
func processCPU() time.Duration {
	const self = ^syscall.Handle(0)
	var created, exited, kernel, user syscall.Filetime
	if err := syscall.GetProcessTimes(self, &created, &exited, &kernel, &user); err != nil {
		panic(err) // only bad arguments make it fail
	}
	ticks := func(t syscall.Filetime) int64 { return int64(t.HighDateTime)<<32 | int64(t.LowDateTime) }
	return time.Duration(ticks(kernel)+ticks(user)) * 100
}
