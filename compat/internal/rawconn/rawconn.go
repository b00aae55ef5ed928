// Package rawconn sends Kafka requests exactly as given: no version
// negotiation, routing or retries. It may import kmsg and kbin.
package rawconn

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	timeout          = 30 * time.Second
	maxResponseBytes = 128 << 20
)

// ErrClosed reports that the broker hung up instead of answering.
var ErrClosed = errors.New("the broker closed the connection")

var formatter = kmsg.NewRequestFormatter(kmsg.FormatterClientID("rawconn"))

// A Conn is one connection to a broker.
type Conn struct {
	net.Conn
	lastID int32
}

// Dial connects to the broker at addr.
func Dial(addr string) (*Conn, error) {
	conn, err := net.DialTimeout("tcp", addr, timeout)
	if err != nil {
		return nil, err
	}
	return &Conn{Conn: conn}, nil
}

// Ask sends a request and reads its answer.
func (c *Conn) Ask(request kmsg.Request) (kmsg.Response, error) {
	if err := c.Send(request); err != nil {
		return nil, err
	}
	return c.Receive(request)
}

// Send writes a request.
func (c *Conn) Send(request kmsg.Request) error {
	if err := c.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	c.lastID++
	_, err := c.Write(formatter.AppendRequest(nil, request, c.lastID))
	return noteClosed(err)
}

// Receive reads the answer to the request sent last.
func (c *Conn) Receive(request kmsg.Request) (kmsg.Response, error) {
	var size uint32
	if err := binary.Read(c, binary.BigEndian, &size); err != nil {
		return nil, noteClosed(err)
	}
	if size > maxResponseBytes {
		return nil, fmt.Errorf("an answer claims %d bytes", size)
	}
	frame := kbin.Reader{Src: make([]byte, size)}
	if _, err := io.ReadFull(c, frame.Src); err != nil {
		return nil, fmt.Errorf("reading an answer of %d bytes: %w", size, err)
	}
	if id := frame.Int32(); id != c.lastID {
		return nil, fmt.Errorf("request %d got the answer to request %d", c.lastID, id)
	}
	response := request.ResponseKind()
	if request.Key() == kmsg.ApiVersions.Int16() {
		// The header of an ApiVersions response never has tags, and UNSUPPORTED_VERSION is sent in version 0.
		if peek := frame; peek.Int16() == kerr.UnsupportedVersion.Code {
			response.SetVersion(0)
		}
	} else if response.IsFlexible() {
		kmsg.SkipTags(&frame)
	}
	if err := response.ReadFrom(frame.Src); err != nil {
		return nil, fmt.Errorf("decoding the answer to %s v%d: %w", kmsg.NameForKey(request.Key()), request.GetVersion(), err)
	}
	return response, nil
}

func noteClosed(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) {
		return ErrClosed
	}
	return err
}
