package nodetest

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A Client sends requests exactly as given, in the version that each has set.
type Client struct {
	Conn     net.Conn
	ClientID string
	// SentBytes and ReceivedBytes are the sizes of the last frames.
	SentBytes, ReceivedBytes int

	t        testing.TB
	awaited  []kmsg.Request
	received int32
}

// NewClient returns a Client on conn, which is closed when the test ends.
func NewClient(t testing.TB, conn net.Conn) *Client {
	t.Cleanup(func() { _ = conn.Close() })
	return &Client{Conn: conn, ClientID: "test", t: t}
}

// Do sends req and returns its response.
func (c *Client) Do(req kmsg.Request) kmsg.Response {
	c.t.Helper()
	c.Send(req)
	return c.Receive()
}

// Send sends req without waiting for its response.
func (c *Client) Send(req kmsg.Request) {
	c.t.Helper()
	if err := c.TrySend(req); err != nil {
		c.t.Fatalf("sending %T: %v", req, err)
	}
}

// TrySend is Send for a connection that may be closed.
func (c *Client) TrySend(req kmsg.Request) error {
	frame := kmsg.NewRequestFormatter(kmsg.FormatterClientID(c.ClientID)).AppendRequest(nil, req, c.received+int32(len(c.awaited)))
	if produce, ok := req.(*kmsg.ProduceRequest); !ok || produce.Acks != 0 {
		c.awaited = append(c.awaited, req)
	}
	c.SentBytes = len(frame)
	_, err := c.Conn.Write(frame)
	return err
}

// Receive returns the response to the oldest request that has had none.
func (c *Client) Receive() kmsg.Response {
	c.t.Helper()
	resp, err := c.TryReceive()
	if err != nil {
		c.t.Fatalf("receiving a response: %v", err)
	}
	return resp
}

// TryReceive is Receive for a connection that may be closed, in which case it returns io.EOF.
func (c *Client) TryReceive() (kmsg.Response, error) {
	var size uint32
	if err := binary.Read(c.Conn, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	in := kbin.Reader{Src: make([]byte, size)}
	if _, err := io.ReadFull(c.Conn, in.Src); err != nil {
		return nil, err
	}
	if id := in.Int32(); id != c.received || len(c.awaited) == 0 {
		return nil, fmt.Errorf("got the response to request %d, not to %d", id, c.received)
	}
	resp := c.awaited[0].ResponseKind()
	c.awaited, c.received, c.ReceivedBytes = c.awaited[1:], c.received+1, 4+int(size)
	if resp.IsFlexible() && resp.Key() != kmsg.ApiVersions.Int16() {
		kmsg.SkipTags(&in)
	}
	if err := resp.ReadFrom(in.Src); err != nil {
		return nil, fmt.Errorf("decoding %T v%d: %w", resp, resp.GetVersion(), err)
	}
	// Decoding alone would ignore extra bytes, which a stricter client rejects.
	if again := resp.AppendTo(nil); len(again) != len(in.Src) {
		return nil, fmt.Errorf("%T v%d has %d bytes, but its fields take %d", resp, resp.GetVersion(), len(in.Src), len(again))
	}
	return resp, nil
}
