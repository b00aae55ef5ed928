// Package load has the clients for the broker's benchmarks. They share the cores with the broker, so Producer,
// Consumer, Relay and Crowd do as little as a client can: franz-go's kmsg encodes each request once, the same
// bytes are sent again and again, and responses are read into one buffer. The others are whole franz-go clients.
//
// It imports no other package of the benchmark.
package load

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// The versions that current clients use. All have flexible headers.
const (
	produceVersion      = 13
	fetchVersion        = 17
	listOffsetsVersion  = 7
	metadataVersion     = 12
	createTopicsVersion = 7
	deleteTopicsVersion = 6
	alterConfigsVersion = 1
)

const (
	sizeBytes         = 4
	answerHeaderBytes = 5 // the correlation id, and an empty list of tags
	maxAnswerBytes    = 128 << 20
	requestTimeoutMs  = 120_000
)

var formatter = kmsg.NewRequestFormatter(kmsg.FormatterClientID("bench"))

// frame encodes a request. Answers come in order, so all share a correlation id.
func frame(req kmsg.Request) []byte { return formatter.AppendRequest(nil, req, 0) }

type conn struct {
	socket *net.TCPConn
	in     *bufio.Reader
	answer []byte
	detach func() bool
}

// dial returns a connection that is closed when ctx ends, if not before.
func dial(ctx context.Context, addr string) (*conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &conn{socket: socket.(*net.TCPConn), in: bufio.NewReader(socket)}
	c.detach = context.AfterFunc(ctx, c.reset)
	return c, nil
}

func (c *conn) close() {
	c.detach()
	c.reset()
}

// reset closes the socket without TIME_WAIT. Otherwise a few runs with 10,000 connections would use up the
// ports.
func (c *conn) reset() {
	_ = c.socket.SetLinger(0) // both fail only if it is closed already
	_ = c.socket.Close()
}

func (c *conn) send(frame []byte) error {
	_, err := c.socket.Write(frame)
	return err
}

// receive reads the next answer into resp, which points into the connection's buffer
// until the next call. A nil resp takes any frame.
func (c *conn) receive(resp kmsg.Response) error {
	head, err := c.in.Peek(sizeBytes)
	if err != nil {
		return fmt.Errorf("awaiting an answer: %w", err)
	}
	size := sizeBytes + int(binary.BigEndian.Uint32(head))
	if size > maxAnswerBytes {
		return fmt.Errorf("an answer claims %d bytes", size)
	}
	c.answer = slices.Grow(c.answer[:0], size)[:size]
	if _, err := io.ReadFull(c.in, c.answer); err != nil || resp == nil {
		return err
	}
	if size < sizeBytes+answerHeaderBytes {
		return errors.New("an answer has no header")
	}
	return resp.ReadFrom(c.answer[sizeBytes+answerHeaderBytes:])
}

// ask makes one request, on a connection of its own.
func ask[R kmsg.Response](ctx context.Context, addr string, req kmsg.Request) (R, error) {
	resp := req.ResponseKind().(R)
	c, err := dial(ctx, addr)
	if err != nil {
		return resp, err
	}
	defer c.close()
	if err := c.send(frame(req)); err != nil {
		return resp, err
	}
	return resp, c.receive(resp)
}
