package wheel

import "syscall"

// nap gives up the thread for a moment. time.Sleep will not do: in a synctest
// bubble it would wait for those who wait for the lock.
func nap() {
	_ = syscall.Nanosleep(&syscall.Timespec{Nsec: 1}, nil) // the kernel's timer slack makes it about 50 µs
}
