package wire

import "runtime"

// manyConnections is the count above which stack memory matters more than the time to start a goroutine.
// With 10,000 parked fetches, small stacks save a third of the resident memory.
const manyConnections = 256

// A stackSaver says when a connection should give up its goroutine's grown stack.
type stackSaver struct {
	enabled bool // the connection was opened among more than manyConnections
	polling bool // its last request is a long poll that is still parked
}

// moveToSmallStack reports whether a new goroutine has taken over the connection, to wait for
// its next request. A new stack is a quarter of the size that serving a request grows it to.
func (c *conn) moveToSmallStack() bool {
	if !c.stack.enabled || !c.stack.polling || c.reader.in.Buffered() > 0 {
		return false
	}
	c.server.running.Go(func() {
		_, err := c.reader.in.Peek(1)
		c.stack.polling = false
		growStack()
		c.serveUntilClosed(err)
	})
	return true
}

// growStack has a new goroutine's stack grow at once to what a request needs, while
// there is next to nothing on it to move.
//
//go:noinline
func growStack() {
	var room [4 << 10]byte
	runtime.KeepAlive(&room)
}
