// Package peer sends Kafka requests from one node to another. It may import meta and iolock.
package peer

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
)

const (
	// maxReplyBytes is above any batch, and so above any answer to a follower.
	maxReplyBytes = 1<<31 - 1
	// keptBufferBytes is the most that a Conn holds on to after a small reply.
	keptBufferBytes = 2 << 20
	growthBytes     = 16 << 20
	// nudgeID is the correlation id of Nudge's request, whose response is discarded.
	nudgeID = -1
)

// ClientID is the client id of every request between nodes.
const ClientID = "pawl-peer"

var formatter = kmsg.NewRequestFormatter(kmsg.FormatterClientID(ClientID))

// A Conn carries one request at a time. After an error it is of no more use.
type Conn struct {
	socket net.Conn
	in     *bufio.Reader
	frame  []byte

	writing iolock.Mutex // held during a write
	lastID  int32
	out     []byte
}

// NewConn returns a Conn on socket.
func NewConn(socket net.Conn) *Conn {
	return &Conn{socket: socket, in: bufio.NewReader(socket), writing: iolock.New()}
}

// Close closes the socket.
func (c *Conn) Close() {
	_ = c.socket.Close() // nothing more can be done for it
}

// Do sends req, in the version that it has, and returns the response. The next call overwrites the response's
// byte slices.
func (c *Conn) Do(ctx context.Context, req kmsg.Request) (kmsg.Response, error) {
	defer context.AfterFunc(ctx, c.Close)()
	var resp kmsg.Response
	err := c.Send(req)
	if err == nil {
		resp, err = c.Receive(req)
	}
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return resp, err
}

// Send is the first half of Do.
func (c *Conn) Send(req kmsg.Request) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.lastID = (c.lastID + 1) & (1<<31 - 1)
	c.out = formatter.AppendRequest(c.out[:0], req, c.lastID)
	_, err := c.socket.Write(c.out)
	return err
}

// Nudge makes the other node answer a follower's parked fetch now, by sending a request behind it. It may be
// called during Receive. The request is too small to block on a full socket buffer.
func (c *Conn) Nudge() {
	c.writing.Lock()
	defer c.writing.Unlock()
	// A broken socket fails the Receive too.
	_, _ = c.socket.Write(formatter.AppendRequest(nil, &kmsg.ApiVersionsRequest{}, nudgeID))
}

// Receive is the second half of Do.
func (c *Conn) Receive(req kmsg.Request) (kmsg.Response, error) {
	for {
		if err := c.readFrame(); err != nil {
			return nil, err
		}
		body := kbin.Reader{Src: c.frame}
		if id := body.Int32(); id == nudgeID {
			continue
		} else if id != c.lastID {
			return nil, fmt.Errorf("the answer is to request %d, not %d", id, c.lastID)
		}
		if req.IsFlexible() && req.Key() != kmsg.ApiVersions.Int16() {
			kmsg.SkipTags(&body)
		}
		resp := req.ResponseKind()
		if err := resp.ReadFrom(body.Src); err != nil {
			return nil, fmt.Errorf("reading the answer to %s: %w", kmsg.NameForKey(req.Key()), err)
		}
		return resp, nil
	}
}

func (c *Conn) readFrame() error {
	var prefix [4]byte
	if _, err := io.ReadFull(c.in, prefix[:]); err != nil {
		return err
	}
	size := int(binary.BigEndian.Uint32(prefix[:]))
	if size < 4 || size > maxReplyBytes {
		return errors.New("the answer is not in Kafka's protocol")
	}
	c.frame = c.frame[:0]
	if size < 1<<10 && cap(c.frame) > keptBufferBytes {
		c.frame = nil
	}
	// Grow the buffer as bytes arrive, so that a false size cannot allocate much memory.
	for len(c.frame) < size {
		have := len(c.frame)
		more := min(size-have, growthBytes)
		c.frame = slices.Grow(c.frame, more)[:have+more]
		if _, err := io.ReadFull(c.in, c.frame[have:]); err != nil {
			return err
		}
	}
	return nil
}
