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
	raw, err := rawSocket(socket)
	if err != nil {
		return err
	}
	// The runtime's poller is edge-triggered: it asks again on each arrival,
	// and the end of the stream is one.
	if err := raw.Read(pollHangup); err != nil {
		return err
	}
	return io.EOF
}

// hasHungUp reports whether the peer is known to have closed its end.
func hasHungUp(socket net.Conn) (hungUp bool) {
	if raw, err := rawSocket(socket); err == nil {
		_ = raw.Control(func(fd uintptr) { hungUp = pollHangup(fd) }) // it fails only if we closed the socket
	}
	return hungUp
}

func rawSocket(socket net.Conn) (syscall.RawConn, error) {
	system, ok := socket.(syscall.Conn)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	return system.SyscallConn()
}

func pollHangup(fd uintptr) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}
