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

	// The replier's lock guards these.
	reservation      *reservation // for the decoded request
	unreservedBytes  int          // what it holds without a reservation
	replyReservation *reservation
	ticket           purgatory.Ticket
	answered         bool
	yields           bool
	encode           func(*Reply) error
}

// Context ends if the server gives up on the requests that it is still serving.
func (r *Request) Context() context.Context { return r.conn.server.ctx }

// Abandoned reports that the client has hung up, or that the connection was closed,
// so that long work can stop. It does not block, but costs a system call.
func (r *Request) Abandoned() bool {
	s := r.conn.socket
	if s.closed.Load() {
		return true
	}
	if p, ok := s.raw.(*pipe); ok {
		return p.hungUp()
	}
	return hasHungUp(s.raw)
}

// RemoteAddr returns the client's address.
func (r *Request) RemoteAddr() net.Addr { return r.conn.socket.raw.RemoteAddr() }

// Answer finishes the request. It is called once, from any goroutine, and does
// not block. After the earlier replies, encode is called to append this one's body,
// unless the client is gone by then; an error closes the connection. A nil
// encode sends nothing.
func (r *Request) Answer(encode func(*Reply) error) { r.conn.replier.answer(r, encode) }

// Parked gives the connection the request's ticket in a purgatory, so that the wait
// is canceled when the client hangs up. Only Serve may call it.
func (r *Request) Parked(ticket purgatory.Ticket) {
	r.conn.replier.mu.Lock()
	defer r.conn.replier.mu.Unlock()
	r.ticket = ticket
}

// Yield has a parked request completed as soon as its client sends another, which is
// how a follower cuts a fetch short. Only Serve may call it.
func (r *Request) Yield() {
	r.conn.replier.mu.Lock()
	defer r.conn.replier.mu.Unlock()
	r.yields = true
}

// Reserve waits until the request may use that many more bytes, which it keeps
// until its reply is encoded or Unreserve is called. Only Serve may call it.
func (r *Request) Reserve(bytes int) error {
	r.reservedBytes += bytes
	// A client that has not logged in has only small frames, and must not make others wait.
	if r.reservedBytes <= smallBytes || !r.conn.reader.login.admitted {
		return nil
	}
	return r.reserve(&r.reservation, r.conn.server.decoded, r.reclaim, bytes, r.reservedBytes)
}

// ReserveReply waits until the reply may use that many more bytes, which it keeps
// until it is sent. Serve or the reply's encoder calls it before it builds a reply
// that can be much larger than the request. A Pipelined request may not call it.
func (r *Request) ReserveReply(bytes int) error {
	r.replyBytes += bytes
	if r.replyBytes <= smallBytes {
		return nil
	}
	c := r.conn
	return r.reserve(&r.replyReservation, c.server.reservedReplies, c.socket.abortAsTooSlow, bytes, r.replyBytes)
}

// reserve adds bytes to one of r's reservations. A new reservation is for totalBytes,
// since it also covers what was too small to need one until now.
func (r *Request) reserve(field **reservation, from *budget, reclaim func(), bytes, totalBytes int) error {
	r.conn.replier.mu.Lock()
	if *field == nil {
		*field, bytes = from.open(reclaim), totalBytes
	}
	held := *field
	r.conn.replier.mu.Unlock()
	return held.grow(bytes, r.conn.socket.aborted)
}

func (r *Request) reservations() (decoded, reply *reservation) {
	r.conn.replier.mu.Lock()
	defer r.conn.replier.mu.Unlock()
	return r.reservation, r.replyReservation
}

// Unreserve gives back all that Reserve took.
func (r *Request) Unreserve() {
	decoded, _ := r.reservations()
	decoded.release()
}

// releaseAll gives back all the memory of a request that will not be answered.
func (r *Request) releaseAll() {
	decoded, reply := r.reservations()
	decoded.release()
	reply.release()
}

// reclaim frees the request's memory by completing it early. If it is no longer parked,
// but stuck behind a reply that the client does not read, the connection is closed.
func (r *Request) reclaim() {
	p := &r.conn.replier
	p.mu.Lock()
	ticket, blocked := r.ticket, p.writing && p.server.age()-p.lastWriteAt >= stallTimeout
	p.mu.Unlock()
	if !ticket.Force() && blocked {
		p.socket.abortAsTooSlow()
	}
}

// HangUp closes the connection now, and its unsent replies are lost.
func (r *Request) HangUp() { r.conn.socket.abort(nil) }

// Mute starts no further request of this connection until d has passed.
func (r *Request) Mute(d time.Duration) {
	if d <= 0 {
		return
	}
	p := &r.conn.replier
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.socket.closed.Load() {
		p.gate.muted = true
		p.server.cfg.Wheel.Start(&p.gate.muteTimer, d, &p.gate)
	}
}
