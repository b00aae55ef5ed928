package wire

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// longAgo, as a deadline, interrupts a read.
var longAgo = time.Unix(1, 0)

// A gate is where a connection's goroutine waits before it starts a request. It works
// like a sync.Cond on the replier's lock, except that the waiter can block in a read
// of the socket, and so notice a client that hangs up.
type gate struct {
	mu     *sync.Mutex
	stream net.Conn
	wake   chan struct{}

	watching  bool // the waiter is blocked in a read, not on wake
	hungUp    bool // the client has gone, though some of its requests may still be unread
	stopping  bool // the server is closing, and starts no more requests
	muted     bool // the client is over a quota
	muteTimer wheel.Timer
}

// signal has the waiter check its condition again. g.mu is held.
func (g *gate) signal() {
	if g.watching {
		_ = g.stream.SetReadDeadline(longAgo) // a broken socket ends the read too
	}
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

// wait releases g.mu until the next signal, or until cancel is closed.
func (g *gate) wait(cancel <-chan struct{}) {
	g.mu.Unlock()
	defer g.mu.Lock()
	select {
	case <-g.wake:
	case <-cancel:
	}
}

// watch releases g.mu until the next signal, or until the client hangs up. It returns
// false, maybe sooner, if a hang-up cannot be seen on this socket.
func (g *gate) watch(in *reader) (supported bool) {
	g.watching = true
	g.mu.Unlock()
	err := in.awaitHangup()
	g.mu.Lock()
	supported = !errors.Is(err, errors.ErrUnsupported)
	g.watching, g.hungUp = false, supported && !errors.Is(err, os.ErrDeadlineExceeded)
	_ = g.stream.SetReadDeadline(time.Time{}) // a broken socket fails the next read
	return supported
}

// stop lets no further request start, and interrupts the read of the next one.
func (g *gate) stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stopping, g.watching = true, true
	g.signal()
}

func (g *gate) isStopping() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.stopping
}

// Expire ends a mute.
func (g *gate) Expire() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.muted = false
	g.signal()
}
