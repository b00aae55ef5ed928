package wire

import (
	"bufio"
	"fmt"
	"net"
	"sync"
)

const (
	// tlsRecordBytes is the most that one TLS record carries.
	tlsRecordBytes = 16 << 10
	// gatheredBytes of records share one write.
	gatheredBytes = 128 << 10

	unlimited = -1
)

var gatherers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, gatheredBytes) }}

// A tlsTransport sits between TLS and the socket. It bounds how much a handshake can make TLS buffer. It also
// gathers the records of a large reply, which crypto/tls would send with a system call for each.
type tlsTransport struct {
	net.Conn
	handshakeBytesLeft int

	// A read of TLS may write too, to send an alert or a new key.
	writing  sync.Mutex
	gatherer *bufio.Writer // nil outside gather, so that an idle connection holds no buffer
}

func (t *tlsTransport) Read(p []byte) (int, error) {
	switch t.handshakeBytesLeft {
	case unlimited:
		return t.Conn.Read(p)
	case 0:
		return 0, fmt.Errorf("it is over the limit of %d bytes", maxHandshakeBytes)
	}
	n, err := t.Conn.Read(p[:min(len(p), t.handshakeBytesLeft)])
	t.handshakeBytesLeft -= n
	return n, err
}

func (t *tlsTransport) Write(p []byte) (int, error) {
	t.writing.Lock()
	defer t.writing.Unlock()
	if t.gatherer != nil {
		return t.gatherer.Write(p)
	}
	return t.Conn.Write(p)
}

// gather calls write, and sends what that writes through TLS in large pieces. Calls must not overlap.
func (t *tlsTransport) gather(write func() error) error {
	gatherer := gatherers.Get().(*bufio.Writer)
	defer gatherers.Put(gatherer)
	gatherer.Reset(t.Conn)
	defer gatherer.Reset(nil)

	t.writing.Lock()
	t.gatherer = gatherer
	t.writing.Unlock()
	err := write()

	t.writing.Lock()
	defer t.writing.Unlock()
	t.gatherer = nil
	if err != nil {
		return err
	}
	return gatherer.Flush()
}
