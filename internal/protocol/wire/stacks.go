package wire

import "runtime"

// manyConnections is where their stacks begin to weigh more than a little time does.
const manyConnections = 256

// rest waits for the next request on a new goroutine, whose stack is a quarter of
// what serving the last one has made of the old one's.
func (c *conn) rest() {
	_, err := c.in.Peek(1)
	c.polling = false
	growStack()
	c.carryOn(err)
}

// growStack has a new goroutine's stack grow at once to what a request needs, while
// there is next to nothing on it to move.
//
//go:noinline
func growStack() {
	var room [4 << 10]byte
	runtime.KeepAlive(&room)
}
