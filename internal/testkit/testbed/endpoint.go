package testbed

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"
)

// An endpoint is one end of a connection. Bytes are delayed at the endpoint that reads them, so that a writer
// notices a stall no sooner than it would with a socket.
type endpoint struct {
	net.Conn
	bed          *Bed
	owner        *process // nil for a client
	dialed       route    // the direction in which the connection was made
	inbound      route
	delaysWrites bool // the other end is not an endpoint, so this one delays its writes too

	// held has bytes that were read from Conn, but whose delay outlasted the read deadline. Only Read uses
	// it.
	held []byte

	// Guarded by Bed.mu.
	broken                      error
	readDeadline, writeDeadline time.Time
	wake                        chan struct{} // if not nil, it is closed when the fields above change
}

func (b *Bed) newEndpoint(socket net.Conn, owner *process, dialed, inbound route, delaysWrites bool) *endpoint {
	e := &endpoint{Conn: socket, bed: b, owner: owner, dialed: dialed, inbound: inbound, delaysWrites: delaysWrites}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.endpoints[e] = struct{}{}
	if b.links[dialed].state == Reset || owner != nil && owner.life.Err() != nil {
		e.shut(syscall.ECONNRESET)
	}
	return e
}

// sever resets the chosen endpoints. The caller holds b.mu.
func (b *Bed) sever(chosen func(*endpoint) bool) {
	for e := range b.endpoints {
		if chosen(e) {
			e.shut(syscall.ECONNRESET)
		}
	}
}

// shut closes the endpoint, so that its calls fail with cause. The caller holds Bed.mu.
func (e *endpoint) shut(cause error) {
	if e.broken == nil {
		e.broken = cause
		delete(e.bed.endpoints, e)
		_ = e.Conn.Close() // the connection is being discarded
		e.signal()
	}
}

func (e *endpoint) signal() {
	if e.wake != nil {
		close(e.wake)
		e.wake = nil
	}
}

func (e *endpoint) set(change func()) {
	e.bed.mu.Lock()
	defer e.bed.mu.Unlock()
	change()
	e.signal()
}

// travel waits for as long as bytes take along a route.
func (e *endpoint) travel(along route, deadline *time.Time) error {
	b := e.bed
	b.mu.Lock()
	defer b.mu.Unlock()
	arrival := time.Now().Add(b.links[along].latency)
	for e.broken == nil {
		now, until := time.Now(), *deadline
		switch flows := b.flows(along.from, along.to); {
		case flows && !now.Before(arrival):
			return nil
		case !until.IsZero() && !now.Before(until):
			return os.ErrDeadlineExceeded
		case flows && (until.IsZero() || arrival.Before(until)):
			until = arrival
		}
		e.wait(until)
	}
	return e.broken
}

// wait releases Bed.mu until something changes or the given time comes. A zero time means no limit.
func (e *endpoint) wait(until time.Time) {
	if e.wake == nil {
		e.wake = make(chan struct{})
	}
	wake, changed := e.wake, e.bed.changed
	e.bed.mu.Unlock()
	defer e.bed.mu.Lock()
	var expired <-chan time.Time
	if !until.IsZero() {
		timer := time.NewTimer(time.Until(until))
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-wake:
	case <-changed:
	case <-expired:
	}
}

func (e *endpoint) Read(p []byte) (n int, err error) {
	if len(e.held) > 0 {
		n = copy(p, e.held)
		e.held = e.held[n:]
	} else if n, err = e.Conn.Read(p); n == 0 && errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, failure("read", err)
	}
	if err := e.travel(e.inbound, &e.readDeadline); err != nil {
		e.held = slices.Concat(p[:n], e.held)
		return 0, failure("read", err)
	}
	return n, failure("read", err)
}

func (e *endpoint) Write(p []byte) (int, error) {
	if e.delaysWrites {
		if err := e.travel(route{e.inbound.to, e.inbound.from}, &e.writeDeadline); err != nil {
			return 0, failure("write", err)
		}
	}
	n, err := e.Conn.Write(p)
	if errors.Is(err, io.ErrClosedPipe) {
		e.bed.mu.Lock()
		defer e.bed.mu.Unlock()
		if e.broken == nil && !e.bed.flows(e.inbound.from, e.inbound.to) {
			return len(p), nil // a stalled link would not deliver the peer's reset either
		}
		err = syscall.EPIPE
	}
	return n, failure("write", err)
}

// failure wraps err as a socket would, since clients decide from an error's type whether to retry.
func failure(op string, err error) error {
	var wrapped *net.OpError
	if err == nil || errors.Is(err, io.EOF) || errors.As(err, &wrapped) {
		return err
	}
	var errno syscall.Errno
	if errors.As(err, &errno) {
		err = os.NewSyscallError(op, errno)
	}
	return &net.OpError{Op: op, Net: "tcp", Err: err}
}

func (e *endpoint) Close() error {
	e.set(func() { e.shut(net.ErrClosed) })
	return nil
}

func (e *endpoint) SetReadDeadline(t time.Time) error {
	e.set(func() { e.readDeadline = t })
	return e.Conn.SetReadDeadline(t)
}

func (e *endpoint) SetWriteDeadline(t time.Time) error {
	e.set(func() { e.writeDeadline = t })
	return e.Conn.SetWriteDeadline(t)
}

func (e *endpoint) SetDeadline(t time.Time) error {
	return errors.Join(e.SetReadDeadline(t), e.SetWriteDeadline(t))
}
