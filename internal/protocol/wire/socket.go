package wire

import (
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
)

// A socket is what the two halves of a connection share. Any goroutine may abort it.
type socket struct {
	stream    net.Conn // raw itself, or TLS on top of it
	raw       net.Conn
	transport *tlsTransport // between the two; nil without TLS
	log       *clientLog

	closed  atomic.Bool
	aborted chan struct{} // is closed just after closed is set
}

func newSocket(raw net.Conn, encryption *tls.Config, log *clientLog) *socket {
	s := &socket{stream: raw, raw: raw, log: log, aborted: make(chan struct{})}
	if encryption != nil {
		s.transport = &tlsTransport{Conn: raw, handshakeBytesLeft: maxHandshakeBytes}
		s.stream = tls.Server(s.transport, encryption)
	}
	return s
}

// send writes a reply, and notes each step of progress in memory.
func (s *socket) send(reply *Reply, memory *reservation) error {
	if s.transport == nil || len(reply.Bytes) <= tlsRecordBytes && len(reply.attachments) == 0 {
		return reply.writeTo(s.stream, memory)
	}
	return s.transport.gather(func() error { return reply.writeTo(s.stream, memory) })
}

// abort ends the connection now, and logs the cause if there is one.
func (s *socket) abort(cause error) {
	if s.closed.Swap(true) {
		return
	}
	if cause != nil {
		s.logClosing(cause)
	}
	close(s.aborted)
	_ = s.raw.Close() // TLS's own Close could wait for the client
}

func (s *socket) logClosing(cause error) { s.log.log("closed a connection", s.raw.RemoteAddr(), cause) }

func (s *socket) abortAsTooSlow() {
	s.abort(errors.New("it was too slow, and other clients needed the memory that it held (queued.max.request.bytes)"))
}
