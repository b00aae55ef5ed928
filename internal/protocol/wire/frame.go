package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	sizeBytes = 4
	// minFrameBytes holds a key, a version, a correlation id and a null client id.
	minFrameBytes = 10
)

// A protocolError is worth a line in the log. Most are the client's fault.
type protocolError struct{ error }

// readPrefix judges the next frame by its first bytes, and consumes only its size.
func (c *conn) readPrefix() (size int, rules Rules, err error) {
	prefix, err := c.in.Peek(sizeBytes)
	if err != nil {
		return 0, rules, err
	}
	size = int(int32(binary.BigEndian.Uint32(prefix)))
	switch limit := c.server.cfg.MaxRequestBytes; {
	case size < 0:
		return 0, rules, refuse(prefix, fmt.Errorf("a frame's size is negative (%d): this is not the Kafka protocol", size))
	case size < minFrameBytes:
		return 0, rules, refuse(prefix, fmt.Errorf("a frame of %d bytes is too short for a Kafka request", size))
	case size > limit:
		return 0, rules, refuse(prefix, fmt.Errorf("a frame of %d bytes is over socket.request.max.bytes (%d)", size, limit))
	}
	if prefix, err = c.in.Peek(sizeBytes + 4); err != nil {
		return 0, rules, err
	}
	key, version := binary.BigEndian.Uint16(prefix[sizeBytes:]), binary.BigEndian.Uint16(prefix[sizeBytes+2:])
	if rules, err = c.server.cfg.Handler.Admit(int16(key), int16(version)); err != nil {
		return 0, rules, refuse(prefix[:sizeBytes], err)
	}
	if !c.admitted {
		if err := c.checkStranger(size, rules); err != nil {
			return 0, rules, protocolError{err}
		}
	}
	if size > rules.MaxBytes {
		return 0, rules, protocolError{fmt.Errorf("a %s request of %d bytes is over its limit of %d", rules.Name, size, rules.MaxBytes)}
	}
	_, err = c.in.Discard(sizeBytes)
	return size, rules, err
}

func refuse(start []byte, err error) error {
	if guess := guessProtocol(start); guess != "" {
		err = errors.New(guess)
	}
	return protocolError{err}
}

// A frame is a request's bytes, and the memory that they hold.
type frame struct {
	bytes  []byte
	buffer *buffer
	loan   *loan
}

func (f *frame) release() {
	f.buffer.release()
	f.loan.repay()
}

// readFrame fills f, which the caller releases even after an error. Memory
// follows the bytes that arrive, not the size that was claimed.
func (c *conn) readFrame(f *frame, size int) (err error) {
	if size <= c.in.Size() {
		// These bytes stay in place until the next read.
		if f.bytes, err = c.in.Peek(size); err == nil {
			_, err = c.in.Discard(size)
		}
		return err
	}
	for read := 0; read < size; {
		if read == len(f.bytes) {
			if err := c.extend(f, size); err != nil {
				return err
			}
		}
		f.loan.awaitPeer()
		n, err := io.ReadFull(c.in, f.bytes[read:min(len(f.bytes), read+strideBytes)])
		read += n
		if err != nil {
			return err
		}
	}
	f.loan.awaitServer()
	return nil
}

// extend moves f to a larger buffer. A frame borrows all its memory at once, so
// that none waits while it holds a part, but not before it has shown that more
// than its size is coming.
func (c *conn) extend(f *frame, size int) error {
	length := min(size, freeBytes)
	if len(f.bytes) > 0 {
		const growth = 4
		if length = max(maxPooledBytes, growth*len(f.bytes)); size < 2*length {
			length = size // a last small step would copy it all again
		}
	}
	if length > freeBytes && f.loan == nil {
		from := c.server.frames
		if size > maxPooledBytes {
			from = c.server.hugeFrames
		}
		f.loan = from.open(c.recall)
		if err := f.loan.grow(bufferCapacity(size), c.aborted); err != nil {
			return err
		}
	}
	larger := getBuffer(length)
	copy(larger.bytes, f.bytes)
	f.buffer.release()
	f.buffer, f.bytes = larger, larger.bytes
	return nil
}

func (c *conn) parseHeader(bytes []byte, rules Rules) (*Request, error) {
	in := kbin.Reader{Src: bytes}
	r := &Request{conn: c, rules: rules, SizeBytes: sizeBytes + len(bytes)}
	r.Key, r.Version, r.correlationID = in.Int16(), in.Int16(), in.Int32()
	if id := in.Span(max(0, int(in.Int16()))); string(id) != c.clientID {
		c.clientID = string(id)
	}
	if rules.RequestTags {
		SkipTags(&in)
	}
	if !in.Ok() {
		return nil, protocolError{fmt.Errorf("the header of a %s request is cut short", rules.Name)}
	}
	r.ClientID, r.Body = c.clientID, in.Src
	return r, nil
}

// SkipTags is kmsg.SkipTags, without an allocation if there are none.
func SkipTags(in *kbin.Reader) {
	if len(in.Src) > 0 && in.Src[0] == 0 {
		in.Src = in.Src[1:]
		return
	}
	rest := *in // only this copy escapes to the heap
	kmsg.SkipTags(&rest)
	*in = rest
}
