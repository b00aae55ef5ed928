package wheel

import "syscall"

// nap gives up the thread for a moment. time.Sleep would not do: in a synctest bubble, time does not pass
// while other goroutines wait for the lock.
func nap() {
	_ = syscall.Nanosleep(&syscall.Timespec{Nsec: 1}, nil) // the kernel's timer slack makes it about 50 µs
}
