package wire

import (
	"context"
	"net"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

// A Request is one request, from the moment it is read until its reply is sent.
type Request struct {
	Key, Version int16
	ClientID     string
	Identity
	// Listener is the name of the listener that took the connection.
	Listener string
	// Body is what follows the header. It is reused once Serve returns.
	Body []byte
	// SizeBytes is the whole frame's size.
	SizeBytes int

	conn          *conn
	rules         Rules
	correlationID int32
	began         time.Duration // by Server.age
	reservedBytes int
	replyBytes    int // that ReserveReply was asked for

	// Guarded by conn.mu.
	loan        *loan
	unlentBytes int // what it holds without one
	replyLoan   *loan
	ticket      purgatory.Ticket
	answered    bool
	yields      bool
	encode      func(*Reply) error
}

// Context ends if the server gives up on the requests that it is still serving.
func (r *Request) Context() context.Context { return r.conn.server.ctx }

// Abandoned reports that the client has hung up, or that the connection was closed,
// so that long work can stop. It does not block, but costs a system call.
func (r *Request) Abandoned() bool {
	select {
	case <-r.conn.aborted:
		return true
	default:
	}
	if p, ok := r.conn.raw.(*pipe); ok {
		return p.hungUp()
	}
	return hasHungUp(r.conn.raw)
}

// RemoteAddr returns the client's address.
func (r *Request) RemoteAddr() net.Addr { return r.conn.socket.RemoteAddr() }

// Answer finishes the request. It is called once, from any goroutine, and does
// not block. When this reply's turn comes, encode is called to append its body,
// unless the client is gone by then; an error closes the connection. A nil
// encode sends nothing.
func (r *Request) Answer(encode func(*Reply) error) {
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	r.answered, r.encode = true, encode
	// The connection's own goroutine flushes when Serve returns.
	if c.serving != r && c.claimFlush() {
		go func() {
			growStack()
			c.flush()
		}()
	}
}

// Parked tells the connection what the request waits in, so that it is canceled
// when the client hangs up. Only Serve may call it.
func (r *Request) Parked(ticket purgatory.Ticket) {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	r.ticket = ticket
}

// Yield has a parked request forced as soon as its client sends another, which is
// how a follower cuts a fetch short. Only Serve may call it.
func (r *Request) Yield() {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	r.yields = true
}

// Reserve waits until the request may use that many more bytes, which it keeps
// until its reply is encoded or Unreserve is called. Only Serve may call it.
func (r *Request) Reserve(bytes int) error {
	// A stranger's frames are small, and it must not make others wait for memory.
	if r.reservedBytes += bytes; r.reservedBytes <= freeBytes || !r.conn.admitted {
		return nil
	}
	return r.conn.borrow(&r.loan, r.conn.server.decoded, r.recall, bytes, r.reservedBytes)
}

// borrow adds bytes to the loan in held, which c.mu guards. A new loan is for
// totalBytes, since what was free until now counts too.
func (c *conn) borrow(held **loan, from *budget, recall func(), bytes, totalBytes int) error {
	c.mu.Lock()
	if *held == nil {
		*held, bytes = from.open(recall), totalBytes
	}
	loan := *held
	c.mu.Unlock()
	return loan.grow(bytes, c.aborted)
}

// Unreserve gives back all that Reserve took.
func (r *Request) Unreserve() {
	r.conn.mu.Lock()
	loan := r.loan
	r.conn.mu.Unlock()
	loan.repay()
}

// ReserveReply waits until the reply may use that many more bytes, which it keeps
// until it is sent. Serve or the reply's encoder calls it before it builds a reply
// that can be much larger than the request. A Pipelined request may not call it.
func (r *Request) ReserveReply(bytes int) error {
	r.replyBytes += bytes
	if r.replyBytes <= freeBytes {
		return nil
	}
	return r.conn.borrow(&r.replyLoan, r.conn.server.reservedReplies, r.conn.recall, bytes, r.replyBytes)
}

// repay returns all the memory of a request that will not be answered.
func (r *Request) repay() {
	r.conn.mu.Lock()
	decoded, reply := r.loan, r.replyLoan
	r.conn.mu.Unlock()
	decoded.repay()
	reply.repay()
}

// recall frees the request's memory by the mildest means there is.
func (r *Request) recall() {
	c := r.conn
	c.mu.Lock()
	ticket, blocked := r.ticket, c.sending && c.server.age()-c.sendBegan >= stallTimeout
	c.mu.Unlock()
	if !ticket.Force() && blocked {
		c.recall()
	}
}

// HangUp closes the connection now, and its unsent replies are lost.
func (r *Request) HangUp() { r.conn.abort(nil) }

// Mute starts no further request of this connection until d has passed.
func (r *Request) Mute(d time.Duration) {
	if d <= 0 {
		return
	}
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.muted = true
		c.server.cfg.Wheel.Start(&c.muteTimer, d, (*unmute)(c))
	}
}

type unmute conn

func (u *unmute) Expire() {
	c := (*conn)(u)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.muted = false
	c.wakeReader()
}
