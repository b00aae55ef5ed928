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

// An end is one side of a connection. Bytes are held back where they are read, so
// that a writer notices a stall no sooner than it would with a socket.
type end struct {
	net.Conn
	bed     *Bed
	owner   *process // nil for a client
	dialed  route    // the direction in which the connection was made
	inbound route
	alone   bool // the other side is not an end, so this one holds its writes back too

	// held is what was read, but timed out before it arrived. Only Read uses it.
	held []byte

	// Guarded by Bed.mu.
	broken                      error
	readDeadline, writeDeadline time.Time
	wake                        chan struct{} // if not nil, to be closed when those change
}

func (b *Bed) newEnd(socket net.Conn, owner *process, dialed, inbound route, alone bool) *end {
	e := &end{Conn: socket, bed: b, owner: owner, dialed: dialed, inbound: inbound, alone: alone}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ends[e] = struct{}{}
	if b.links[dialed].state == Reset || owner != nil && owner.life.Err() != nil {
		e.shut(syscall.ECONNRESET)
	}
	return e
}

// sever breaks the chosen ends. It is called with b.mu held.
func (b *Bed) sever(chosen func(*end) bool) {
	for e := range b.ends {
		if chosen(e) {
			e.shut(syscall.ECONNRESET)
		}
	}
}

// shut is called with Bed.mu held.
func (e *end) shut(cause error) {
	if e.broken == nil {
		e.broken = cause
		delete(e.bed.ends, e)
		_ = e.Conn.Close() // nothing more can be done for it
		e.signal()
	}
}

func (e *end) signal() {
	if e.wake != nil {
		close(e.wake)
		e.wake = nil
	}
}

func (e *end) set(change func()) {
	e.bed.mu.Lock()
	defer e.bed.mu.Unlock()
	change()
	e.signal()
}

// travel waits for as long as bytes take along a route.
func (e *end) travel(along route, deadline *time.Time) error {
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

// wait lets go of Bed.mu until something changes, or a time that may be zero for never.
func (e *end) wait(until time.Time) {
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

func (e *end) Read(p []byte) (n int, err error) {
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

func (e *end) Write(p []byte) (int, error) {
	if e.alone {
		if err := e.travel(route{e.inbound.to, e.inbound.from}, &e.writeDeadline); err != nil {
			return 0, failure("write", err)
		}
	}
	n, err := e.Conn.Write(p)
	if errors.Is(err, io.ErrClosedPipe) {
		e.bed.mu.Lock()
		defer e.bed.mu.Unlock()
		if e.broken == nil && !e.bed.flows(e.inbound.from, e.inbound.to) {
			return len(p), nil // the news that the other side is gone cannot get here
		}
		err = syscall.EPIPE
	}
	return n, failure("write", err)
}

// failure gives err the form that it has on a socket, by which clients decide
// whether to try again.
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

func (e *end) Close() error {
	e.set(func() { e.shut(net.ErrClosed) })
	return nil
}

func (e *end) SetReadDeadline(t time.Time) error {
	e.set(func() { e.readDeadline = t })
	return e.Conn.SetReadDeadline(t)
}

func (e *end) SetWriteDeadline(t time.Time) error {
	e.set(func() { e.writeDeadline = t })
	return e.Conn.SetWriteDeadline(t)
}

func (e *end) SetDeadline(t time.Time) error {
	return errors.Join(e.SetReadDeadline(t), e.SetWriteDeadline(t))
}
