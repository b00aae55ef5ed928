package wire

import (
	"errors"
	"io"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// awaitHangup blocks until the peer has closed its end or the read deadline
// passes, without consuming what the peer sent before.
func awaitHangup(socket net.Conn) error {
	system, ok := socket.(syscall.Conn)
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := system.SyscallConn()
	if err != nil {
		return err
	}
	// The runtime's poller is edge-triggered: it asks again on each arrival,
	// and the end of the stream is one.
	err = raw.Read(func(fd uintptr) bool {
		for {
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
			if !errors.Is(err, unix.EINTR) {
				return n > 0
			}
		}
	})
	if err != nil {
		return err
	}
	return io.EOF
}
