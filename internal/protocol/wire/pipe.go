package wire

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// pipeBytes is how far a writer may run ahead, as in a socket's buffers.
const pipeBytes = 256 << 10

// Pipe returns the two ends of a connection in memory. Unlike net.Pipe it is
// buffered, so a client may send several requests before it reads a reply.
func Pipe() (client, server net.Conn) {
	up, down := newStream(), newStream()
	return &pipe{in: down, out: up}, &pipe{in: up, out: down}
}

// A stream is one direction of a pipe.
type stream struct {
	mu                          sync.Mutex
	changed                     sync.Cond
	buffer                      bytes.Buffer
	readerClosed, writerClosed  bool
	readDeadline, writeDeadline time.Time
}

func newStream() *stream {
	s := new(stream)
	s.changed.L = &s.mu
	return s
}

func (s *stream) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.Broadcast()
}

// wait blocks until something changes, or the deadline passes.
func (s *stream) wait(deadline time.Time) {
	if !deadline.IsZero() {
		// The client's end outlives the node, so this cannot be on the node's wheel.
		defer time.AfterFunc(time.Until(deadline), func() { s.update(func() {}) }).Stop()
	}
	s.changed.Wait()
}

func passed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

type pipe struct{ in, out *stream }

func (p *pipe) Read(b []byte) (int, error) {
	s := p.in
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.readerClosed:
			return 0, net.ErrClosed
		case passed(s.readDeadline):
			return 0, os.ErrDeadlineExceeded
		case s.buffer.Len() > 0 || len(b) == 0:
			s.changed.Broadcast()
			return s.buffer.Read(b)
		case s.writerClosed:
			return 0, io.EOF
		}
		s.wait(s.readDeadline)
	}
}

func (p *pipe) Write(b []byte) (written int, err error) {
	s := p.out
	s.mu.Lock()
	defer s.mu.Unlock()
	for written < len(b) {
		switch room := pipeBytes - s.buffer.Len(); {
		case s.readerClosed || s.writerClosed:
			return written, io.ErrClosedPipe
		case passed(s.writeDeadline):
			return written, os.ErrDeadlineExceeded
		case room == 0:
			s.wait(s.writeDeadline)
		default:
			n, _ := s.buffer.Write(b[written:min(len(b), written+room)])
			written += n
			s.changed.Broadcast()
		}
	}
	return written, nil
}

// hungUp reports whether the other end is closed.
func (p *pipe) hungUp() bool {
	p.in.mu.Lock()
	defer p.in.mu.Unlock()
	return p.in.writerClosed
}

func (p *pipe) Close() error {
	p.in.update(func() { p.in.readerClosed = true })
	p.out.update(func() { p.out.writerClosed = true })
	return nil
}

func (p *pipe) SetReadDeadline(t time.Time) error {
	p.in.update(func() { p.in.readDeadline = t })
	return nil
}

func (p *pipe) SetWriteDeadline(t time.Time) error {
	p.out.update(func() { p.out.writeDeadline = t })
	return nil
}

func (p *pipe) SetDeadline(t time.Time) error {
	return errors.Join(p.SetReadDeadline(t), p.SetWriteDeadline(t))
}

func (*pipe) LocalAddr() net.Addr  { return pipeAddr{} }
func (*pipe) RemoteAddr() net.Addr { return pipeAddr{} }

type pipeAddr struct{}

func (pipeAddr) Network() string { return "memory" }
func (pipeAddr) String() string  { return "memory" }
