package load

import (
	"syscall"
	"time"
)

// nap sleeps in the kernel, since time.Sleep may round up to a millisecond. A signal
// can end it early.
func nap(d time.Duration) {
	span := syscall.NsecToTimespec(int64(d))
	_ = syscall.Nanosleep(&span, nil)
}
